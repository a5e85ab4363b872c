//! The long forms.

use super::*;

#[tokio::test]
#[ignore = "a long form"]
async fn two_hundred_kills() {
    crashes::kill_during_writes(200).await;
}

#[tokio::test]
#[ignore = "a long form"]
async fn a_hundred_damaged_indexes() {
    crashes::damage_indexes(100).await;
}

#[tokio::test]
#[ignore = "a long form"]
async fn twenty_minutes_of_churn() {
    soak::churn(600, Duration::from_secs(2)).await;
}

#[tokio::test]
#[ignore = "a long form"]
async fn a_grant_is_dead_after_a_minute() {
    peers::replay_after_expiry().await;
}

#[tokio::test]
#[ignore = "a long form"]
async fn a_million_made_up_slices() {
    wire_limits::announce_without_end().await;
}
