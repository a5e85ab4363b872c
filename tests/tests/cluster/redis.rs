//! Redis with a password, TLS and Sentinel.

use super::*;

#[tokio::test]
async fn a_password_and_tls_are_used_and_the_password_is_never_shown() {
    let (origin, certificate) = (catalogue(), Certificate::new(&["127.0.0.1"]));
    let mut fleet = Fleet::new(origin.url("/"));
    let (port, cert, key) = (fleet.redis.port, certificate.cert_file(), certificate.key_file());
    fleet.redis.config = format!(
        "port 0\ntls-port {port}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\n\
         tls-auth-clients no\nrequirepass open/sesame"
    );
    fleet.redis.start().await.unwrap();
    let keys = |password| format!("[cluster]\nredis = 'rediss://:{password}@127.0.0.1:{port}'\n");
    let trusting = |password| format!("{}ca_file = {cert:?}", keys(password));
    fleet.add_node(&trusting("open%2Fsesame")).await;
    fleet.add_node(&trusting("open%2Fsesame")).await;
    fleet.wait_for_nodes(2).await;

    for (changes, cause) in
        [(trusting("shut-sesame"), "password"), (keys("open%2Fsesame"), "certificate")]
    {
        fleet.add_node(&changes).await;
        let node = fleet.nodes.last().unwrap();
        fetch(node, "/t/0.ts").await;
        let status = node.status().await.unwrap();
        let error = status["cluster"]["redis_error"].as_str().unwrap();
        assert!(error.to_lowercase().contains(cause), "{error}");
        assert!(!format!("{}{}", status.0, node.log()).contains("sesame"));
    }
}

#[tokio::test]
async fn nodes_follow_sentinel_to_the_new_master() {
    let origin = catalogue();
    let mut fleet = Fleet::new(origin.url("/"));
    let server = |name| Redis::new(fleet.folder.path().join(name), &Default::default()).unwrap();
    let (mut replica, mut sentinel, port) =
        (server("replica"), server("sentinel"), fleet.redis.port);
    fleet.redis.config = "repl-diskless-sync-delay 0".to_owned();
    replica.config = format!("replicaof 127.0.0.1 {port}");
    sentinel.sentinel = true;
    sentinel.config = format!(
        "sentinel monitor video 127.0.0.1 {port} 1\nsentinel down-after-milliseconds video 1000\n\
         sentinel failover-timeout video 3000\nsentinel known-replica video 127.0.0.1 {}",
        replica.port
    );
    fleet.redis.start().await.unwrap();
    replica.start().await.unwrap();
    let log = fleet.folder.path().join("replica/log");
    let copied = async || std::fs::read_to_string(&log).unwrap().contains("Finished with success");
    eventually("the replica has a copy", copied).await;
    sentinel.start().await.unwrap();
    let dead = format!("redis://127.0.0.1:{}", rig::free_port().unwrap());
    let keys = format!(
        "cluster = {{ redis = 'redis://video', sentinels = ['{dead}', '{}'] }}",
        sentinel.url()
    );
    fleet.add_node(&keys).await;
    fleet.wait_for_nodes(1).await;

    fleet.redis.kill();
    fleet.add_node(&keys).await;
    fleet.wait_for_nodes(2).await;
}
