#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hearth_fuzz::config::named_file(input));
