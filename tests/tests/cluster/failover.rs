//! Independent nodes, listed in an agent's `isp`.

use super::*;

#[tokio::test]
async fn an_agent_moves_to_the_next_node_in_mid_segment_and_back_when_it_can() {
    for signal in [Signal::KILL, Signal::STOP] {
        let film = random_body(1, 3_000_000);
        let body = film.clone();
        let origin = ScriptedOrigin::start(move |asked| {
            let answer = Answer::ok(body.clone()).tagged();
            if asked.earlier == 0 { answer.paced(100_000) } else { answer }
        });
        let mut fleet = Fleet::new(origin.url("/"));
        fleet.add_lone_node("").await;
        fleet.add_lone_node("").await;
        fleet.add_agent(1, &[0, 1]).await;
        let (url, Fleet { nodes, agents, .. }) = (fleet.agents[0].url("/v/demo/a.ts"), &mut fleet);
        let interfere = async {
            eventually("it is under way", async || {
                count(&agents[0], "bytes.origin").await > 50_000
            })
            .await;
            nodes[0].signal(signal).unwrap();
        };
        let (reply, ()) = tokio::join!(get(&url), interfere);
        assert!(reply.body == film, "{signal:?}");
        assert_eq!(agents[0].status().await.unwrap()["isp_node"], id_of(&nodes[1]));
        assert!(count(&nodes[1], "uploaded").await > 0, "{signal:?}");
        assert_eq!(count(&agents[0], "origin.requests").await, 0, "{signal:?}");

        nodes[0].start().await.unwrap();
        let first = id_of(&nodes[0]);
        agents[0].wait_for("go back", |status| status["isp_node"] == first).await.unwrap();
        nodes[1].wait_for("be left", |status| status["agents"] == 0).await.unwrap();
    }
}

#[tokio::test]
async fn a_node_that_refuses_the_agent_does_not_disturb_its_session_with_the_next() {
    let origin = catalogue();
    let mut fleet = Fleet::new(origin.url("/"));
    fleet.add_lone_node("log = 'debug'\nnetworks = ['198.51.100.0/24']").await;
    fleet.add_lone_node("").await;
    fleet.add_agent(1, &[0, 1]).await;
    eventually("it has tried again", async || {
        fleet.nodes[0].log().matches("refused an agent").count() > 2
    })
    .await;
    play(&fleet.agents[0], 0..1).await;
    assert_eq!(fleet.agents[0].log().matches("connected to the ISP node").count(), 1);
    assert_eq!(count(&fleet.nodes[0], "requests").await, 0);
}
