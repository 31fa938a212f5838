//! Which waiting requests are given up.

use hitlane_routing::waiting::{Level, Room, Stalls};

#[test]
fn long_heads_fill_the_room_sooner() {
    let room = Room::new(4096);
    let admitted =
        |bytes| (1..).take_while(move |n| room.level(n * Room::cost(bytes)) < Level::Full);
    assert_eq!([200, 30_000].map(|it| admitted(it).count()), [4096, 1118]);
}

#[test]
fn only_a_url_that_nobody_gets_is_shed_and_only_when_room_is_short() {
    let mut stalls = Stalls::default();
    let [slow, busy, lone] = [1, 2, 3];
    for _ in 0..100 {
        stalls.enter(slow, 0);
        stalls.enter(busy, 0);
    }
    stalls.enter(lone, 0);
    stalls.answered(busy, 200);
    let shed = |level, now| [slow, busy, lone].map(|url| stalls.sheds(url, level, now));
    assert_eq!(shed(Level::Shedding, 300), [true, false, false]);
    assert_eq!(shed(Level::Shedding, 1000), [true; 3]);
    assert_eq!(shed(Level::Crowded, 60_000), [false; 3]);
    stalls.leave(lone);
    stalls.enter(lone, 5000);
    assert!(!stalls.sheds(lone, Level::Shedding, 5000));
}
