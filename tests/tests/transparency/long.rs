//! The long form.

#[tokio::test]
#[ignore = "a long form"]
async fn a_hundred_thousand_random_origins() {
    crate::differential::through_hearth(100_000).await;
}
