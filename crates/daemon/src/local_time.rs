//! The time of day where the daemon runs.

use tz::TimeZone;

/// The minute of the day at `unix_ms`, by the system's zone or else UTC. It reads files, and so blocks.
pub fn minute_of_day(unix_ms: i64) -> u16 {
    // OpenWrt names its zone in /etc/TZ, which only its own C library would read.
    let named = std::env::var("TZ").or_else(|_| std::fs::read_to_string("/etc/TZ"));
    let zone = named.ok().and_then(|name| zone_named(name.trim()));
    minute_in(zone.or_else(|| TimeZone::local().ok()), unix_ms.div_euclid(1000))
}

fn zone_named(name: &str) -> Option<TimeZone> {
    // A rule that is not understood costs the summer hour, and not the whole offset.
    let standard = || TimeZone::from_posix_tz(standard_time_of(name)?).ok();
    TimeZone::from_posix_tz(name).ok().or_else(standard)
}

/// A POSIX zone up to the end of its first offset.
fn standard_time_of(zone: &str) -> Option<&str> {
    let is_offset = |c: char| c.is_ascii_digit() || "+-:".contains(c);
    let start = if zone.starts_with('<') { zone.find('>')? + 1 } else { zone.find(is_offset)? };
    Some(&zone[..start + zone[start..].find(|c| !is_offset(c))?])
}

fn minute_in(zone: Option<TimeZone>, seconds: i64) -> u16 {
    let offset = zone.and_then(|zone| Some(zone.find_local_time_type(seconds).ok()?.ut_offset()));
    (seconds.saturating_add(offset.unwrap_or(0).into()).rem_euclid(86_400) / 60) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn openwrts_zones_are_followed_through_the_year() {
        // Noon UTC on 15 January and 15 July 2026.
        let hours = |zone| [1_768_478_400, 1_784_116_800].map(|at| minute_in(zone_named(zone), at));
        assert_eq!(hours("CET-1CEST,M3.5.0,M10.5.0/3"), [13 * 60, 14 * 60]);
        assert_eq!(hours("<+0530>-5:30"), [17 * 60 + 30; 2]);
        assert_eq!(hours("IST-2IDT,M3.4.4/26,M10.5.0")[0], 14 * 60);
        assert_eq!(hours("<-02>2<-01>,M3.5.0/-1,M10.5.0/0")[0], 10 * 60);
        assert_eq!(hours("nowhere"), [12 * 60; 2]);
    }
}
