//! The schedule, over simulated links on a paused clock.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::priority::{Place, Priority, Purpose};
use super::puller::Puller;
use super::schedule::{SHORT, Schedule};
use super::slots::Slots;
use super::width::{Traffic, Width};
use crate::oci::Digest;
use crate::testing::describe;

const MB: u64 = 1_000_000;
const CHUNK: u64 = 50_000;
const ROUND_TRIP: Duration = Duration::from_millis(50);

struct Link {
    schedule: Arc<Schedule>,
    /// Megabytes a second, for all connections together and for each.
    shared: u64,
    each: u64,
    busy_until: Mutex<Instant>,
    started: Instant,
}

/// When a layer's first and last bytes came, in seconds.
type Arrival = (f64, f64);

impl Link {
    fn new(shared: u64, each: u64) -> Self {
        let (schedule, started) = (Schedule::new(), Instant::now());
        schedule.note_round_trip(ROUND_TRIP);
        Self { schedule, shared, each, busy_until: started.into(), started }
    }

    async fn fetch(&self, blob: &Digest, size: u64, priority: &Arc<Priority>) -> Arrival {
        self.fetch_part(blob, 0..size, priority).await
    }

    async fn fetch_part(&self, blob: &Digest, part: Range<u64>, priority: &Arc<Priority>) -> Arrival {
        let mut left = part.end - part.start;
        let (mut turn, mut first) = (self.schedule.enter(blob, part.start, Some(left), priority), None);
        let _reading = priority.readers.add();
        let time = |rate: u64| Duration::from_micros(CHUNK / rate);
        while left > 0 {
            let limit = turn.wait().await;
            sleep(2 * ROUND_TRIP).await;
            turn.opened(Instant::now(), Some(left), limit.is_some());
            for _ in 0..limit.unwrap_or(left).min(left).div_ceil(CHUNK) {
                let due = {
                    let mut busy_until = self.busy_until.lock();
                    *busy_until = Instant::now().max(*busy_until) + time(self.shared);
                    (Instant::now() + time(self.each)).max(*busy_until)
                };
                sleep_until(due).await;
                first.get_or_insert(self.started.elapsed().as_secs_f64());
                turn.received(CHUNK);
                left -= CHUNK;
            }
            turn.requeue();
        }
        (first.unwrap(), self.started.elapsed().as_secs_f64())
    }

    /// Asks for all of an image's layers at once, the top one first.
    async fn pull(&self, image: u8, megabytes: &[u64], puller: &Arc<Puller>) -> Vec<Arrival> {
        self.pull_sizes(image, &megabytes.iter().map(|size| size * MB).collect::<Vec<_>>(), puller).await
    }

    async fn pull_sizes(&self, image: u8, sizes: &[u64], puller: &Arc<Puller>) -> Vec<Arrival> {
        let layers: Vec<_> = (0..sizes.len()).map(|index| describe(&[image, index as u8]).digest).collect();
        let fetch = async |index: usize| {
            let (place, size) = (Place::After(layers[..index].into()), sizes[index]);
            puller.note_miss(&layers[index]);
            let priority = Priority::new(
                Purpose::Demand,
                place.asked_by(puller, |_| false),
                Some(size),
                &Default::default(),
            );
            priority.add_client(Arc::clone(puller));
            self.fetch(&layers[index], size, &priority).await
        };
        join_all((0..layers.len()).rev().map(fetch)).await.into_iter().rev().collect()
    }

    /// For how many seconds the link was idle between the first and the last of these bytes.
    fn idle_time(&self, arrivals: &[Arrival], sizes: &[u64]) -> f64 {
        let first = arrivals.iter().map(|(first, _)| *first).fold(f64::MAX, f64::min);
        let last = arrivals.iter().map(|(_, last)| *last).fold(0.0, f64::max);
        last - first - sizes.iter().sum::<u64>() as f64 / (self.shared * MB) as f64
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_shared_link_layers_arrive_in_order_with_no_gap() {
    let arrivals = Link::new(10, 10).pull(1, &[40, 20, 30, 10], &Arc::default()).await;
    // The second layer's first MiB comes before the end of the first. Trials take a little more from whose turn it is.
    for ((_, last), alone) in arrivals.iter().zip([4.1, 6.0, 9.0, 10.0]) {
        assert!((alone..alone + 0.5).contains(last), "{arrivals:?}");
    }
    assert!(arrivals[3].1 < 10.2, "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn layers_that_take_less_time_than_a_request_follow_each_other_with_no_gap() {
    let megabytes = [30, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2];
    let arrivals = Link::new(50, 50).pull(1, &megabytes, &Arc::default()).await;
    // Two of these are asked for together, and end together.
    let is_in_order = arrivals[2..].is_sorted_by(|lower, upper| lower.1 < upper.1 + 0.01);
    assert!(arrivals[10].1 < 1.2 && is_in_order, "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn an_image_of_nothing_but_short_layers_leaves_no_gap() {
    for size in [11, 12, 15, 20].map(|tenths| tenths * MB / 10) {
        let (link, sizes) = (Link::new(12, 12), [size; 20]);
        let idle = link.idle_time(&link.pull_sizes(1, &sizes, &Arc::default()).await, &sizes);
        assert!(idle < 0.05, "{size}: {idle}");
    }
}

#[tokio::test(start_paused = true)]
async fn once_a_second_connection_has_paid_the_next_short_pull_tries_a_third() {
    let (link, mut times) = (Link::new(50, 2), Vec::new());
    for image in 1..5 {
        let began = Instant::now();
        link.pull(image, &[4; 3], &Arc::default()).await;
        times.push(began.elapsed().as_secs_f64());
    }
    // With a connection for each layer, a pull takes 2.1 s, and with two for all 4 s.
    assert!(times[1..].iter().all(|time| *time < 2.7), "{times:?}");
}

/// Sizes of a first layer or part that put its end anywhere in a warm-up, a trickle and a trial.
fn first_sizes() -> impl Iterator<Item = u64> {
    (3..=40).map(|halves| halves * MB / 2)
}

#[tokio::test(start_paused = true)]
async fn no_short_range_leaves_a_gap_between_layers_wherever_the_first_one_ends() {
    let mut gaps = Vec::new();
    for first in first_sizes() {
        for rest in [&[20 * MB, 30 * MB][..], &[3 * MB; 16]] {
            let (link, sizes) = (Link::new(10, 10), [&[first], rest].concat());
            let idle = link.idle_time(&link.pull_sizes(1, &sizes, &Arc::default()).await, &sizes);
            gaps.extend((idle > 0.02).then_some((first, rest[0], idle)));
        }
    }
    assert_eq!(gaps, []);
}

#[tokio::test(start_paused = true)]
async fn a_trial_leaves_no_gap_between_parts_wherever_it_begins() {
    let mut gaps = Vec::new();
    for first in first_sizes() {
        let (link, blob) = (Link::new(10, 10), describe(b"layer").digest);
        let size = first + 48 * MB;
        let priority = Priority::new(Purpose::Demand, Place::first(), Some(size), &Default::default());
        let later = (first..size).step_by(6 * MB as usize).map(|start| start..start + 6 * MB);
        let parts = std::iter::once(0..first).chain(later);
        let arrivals = join_all(parts.map(|part| link.fetch_part(&blob, part, &priority))).await;
        let idle = link.idle_time(&arrivals, &[size]);
        gaps.extend((idle > 0.02).then_some((first, idle)));
    }
    assert_eq!(gaps, []);
}

#[tokio::test(start_paused = true)]
async fn on_a_link_in_use_no_gap_follows_a_first_layer_that_ends_before_it_has_a_rate() {
    let (link, sizes) = (Link::new(50, 50), [4 * MB, 20 * MB]);
    link.pull(1, &[30, 30], &Arc::default()).await;
    sleep(Duration::from_secs(5)).await;
    let idle = link.idle_time(&link.pull_sizes(2, &sizes, &Arc::default()).await, &sizes);
    assert!(idle < 0.02, "{idle}");
}

#[tokio::test(start_paused = true)]
async fn layers_too_short_for_a_trial_beside_any_one_of_them_still_lead_to_more_connections() {
    let link = Link::new(500, 10);
    link.pull(1, &[3; 30], &Arc::default()).await;
    assert!(link.schedule.width() > 1);
}

#[test]
fn bytes_that_a_lost_packet_holds_back_do_not_make_a_shared_link_look_limited() {
    for lost_at in (0..1500).step_by(25) {
        let (began, hole) = (Instant::now(), lost_at..lost_at + 125);
        let mut width = Width::new(began);
        for sent_at in (0..4000).step_by(5) {
            let now = began + Duration::from_millis(if hole.contains(&sent_at) { hole.end } else { sent_at });
            let running = width.get();
            width.count(
                CHUNK,
                Traffic { running, queued: 4, left: None, round_trip: ROUND_TRIP, is_on_trial: false },
                now,
            );
            assert_eq!(width.proven(), 1, "with a loss after {lost_at} ms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_trial_on_a_shared_link_ends_before_a_small_layer_overtakes_the_first() {
    let arrivals = Link::new(10, 10).pull(1, &[14, 4, 8, 30], &Arc::default()).await;
    // Beside the first layer's 14 MB, there are the second one's first MiB, and three round trips' worth on trial.
    assert!(arrivals[0].1 < 1.85 && arrivals.is_sorted_by_key(|(_, last)| last), "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn a_pull_that_is_nearly_over_has_no_trial_until_several_have_gone_without() {
    let arrivals = Link::new(10, 10).pull(1, &[14, 4, 8, 3], &Arc::default()).await;
    // Beside the first layer's 14 MB, there is only the second one's first MiB.
    assert!(arrivals[0].1 < 1.65, "{arrivals:?}");

    let (link, mut widths) = (Link::new(50, 2), Vec::new());
    for image in 1..5 {
        link.pull(image, &[3; 3], &Arc::default()).await;
        widths.push(link.schedule.width());
    }
    assert!(widths[0] == 1 && widths[3] > 1, "{widths:?}");
}

#[test]
fn a_trial_that_a_short_pull_has_no_room_for_is_made_at_the_start_of_the_next() {
    let (began, mut widths) = (Instant::now(), Vec::new());
    let mut width = Width::new(began);
    // Each connection is limited. Only the first pull is long enough for a measurement and a trial after it.
    for (start, milliseconds) in [(0, 2000), (10_000, 1500), (20_000, 1500)] {
        for now in (start..start + milliseconds).step_by(5).map(|at| began + Duration::from_millis(at)) {
            let running = width.get().min(4);
            let queued = usize::from(start > 0 || running == 1) * 2;
            let traffic = Traffic { running, queued, left: None, round_trip: ROUND_TRIP, is_on_trial: false };
            width.count(CHUNK * running as u64, traffic, now);
        }
        width.interrupt();
        widths.push(width.proven());
    }
    assert_eq!(widths, [2, 16, 16]);
}

#[tokio::test(start_paused = true)]
async fn a_second_connection_is_warmed_up_once_on_an_idle_link() {
    let link = Link::new(10, 10);
    for (image, pause, is_early) in [(1, 0, true), (2, 5, false), (3, 100, true)] {
        sleep(Duration::from_secs(pause)).await;
        let arrivals = link.pull(image, &[8, 8, 8], &Arc::default()).await;
        let [second, third] = [1, 2].map(|layer| arrivals[layer].0 - arrivals[0].0);
        assert!((second < 0.1) == is_early && third > 0.7, "{arrivals:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn where_each_connection_is_limited_more_are_added_and_the_next_pull_starts_with_them() {
    let link = Link::new(50, 2);
    let end = |arrivals: Vec<Arrival>| arrivals.into_iter().map(|(_, last)| last).fold(0.0, f64::max);
    let first = end(link.pull(1, &[20; 8], &Arc::default()).await);
    let second = end(link.pull(2, &[20; 8], &Arc::default()).await) - first;
    assert!(first < 13.0 && second < 10.3, "{first} {second}");

    // Once the link is shared, the width falls again.
    let link = Link { shared: 10, each: 10, ..link };
    link.pull(3, &[1000; 8], &Arc::default()).await;
    assert_eq!(link.schedule.width(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_large_blob_has_parts_to_spare_for_the_next_trial() {
    let link = Link::new(50, 2);
    let slots = Slots::new(&Default::default(), Arc::clone(&link.schedule));
    assert_eq!(slots.useful_per_blob(), 4);
    link.pull(1, &[20; 4], &Arc::default()).await;
    // The width is halved twice, since nothing proves it again.
    for image in [2, 3] {
        sleep(Duration::from_secs(121)).await;
        link.pull(image, &[1], &Arc::default()).await;
    }
    assert_eq!((link.schedule.width(), slots.useful_per_blob()), (4, 8));
}

#[tokio::test(start_paused = true)]
async fn a_short_pull_gets_its_share_and_a_waiting_layer_some_bytes() {
    let (link, client) = (Link::new(10, 10), Arc::default());
    let short = async {
        sleep(Duration::from_secs(3)).await;
        link.pull(2, &[5, 5], &client).await
    };
    let (long, short) = tokio::join!(link.pull(1, &[300, 300, 300, 300], &client), short);
    assert!(short[1].1 < 5.6, "{short:?}");
    assert!(long[3].0 < 1.5 && long[0].1 < 34.0, "{long:?}");
}

#[tokio::test(start_paused = true)]
async fn a_client_does_not_wait_for_a_lower_layer_that_only_another_lacks() {
    let (link, [other, client]) = (Link::new(10, 10), <[Arc<Puller>; 2]>::default());
    let (base, top) = (describe(&[1, 0]).digest, describe(b"top").digest);
    let priority = Priority::new(
        Purpose::Demand,
        Place::After([base].into()).asked_by(&client, |_| false),
        None,
        &Default::default(),
    );
    let (_, (_, last)) = tokio::join!(link.pull(1, &[300], &other), link.fetch(&top, 10 * MB, &priority));
    assert!(last < 3.5, "{last}");
}

#[tokio::test(start_paused = true)]
async fn whichever_part_of_a_waiting_layer_is_next_gets_some_bytes() {
    let (link, top) = (Link::new(10, 10), describe(b"top").digest);
    let priority = Priority::new(
        Purpose::Demand,
        Place::After([describe(&[1, 0]).digest].into()),
        None,
        &Default::default(),
    );
    let waits = async {
        let mut longest = Duration::ZERO;
        let [mut next, _later] =
            [1, 2].map(|part| link.schedule.enter(&top, part * 100 * MB, Some(100 * MB), &priority));
        while link.started.elapsed() < Duration::from_secs(90) {
            let began = Instant::now();
            next.wait().await;
            longest = longest.max(began.elapsed());
            sleep(ROUND_TRIP).await;
            next.requeue();
        }
        longest
    };
    let client = Arc::default();
    let (_, longest) = tokio::join!(link.pull(1, &[1000], &client), waits);
    assert_eq!(longest.as_secs(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_layer_holds_up_no_other() {
    let (link, [stalled, next]) = (Link::new(10, 10), [1, 2].map(|id| describe(&[id]).digest));
    let priority = |place| Priority::new(Purpose::Prefetch, place, None, &Default::default());
    let mut turn = link.schedule.enter(&stalled, 0, Some(10 * MB), &priority(Place::first()));
    turn.wait().await;
    let (_, last) = link.fetch(&next, 10 * MB, &priority(Place::After([stalled].into()))).await;
    assert!((2.0..2.2).contains(&last), "{last}");
}

#[tokio::test(start_paused = true)]
async fn the_shortest_layers_go_first_while_their_client_has_another_pull_waiting() {
    let (link, client) = (Link::new(10, 10), Arc::<Puller>::default());
    client.note_manifest(&describe(b"another manifest").digest);
    let arrivals = link.pull(1, &[10, 40, 20, 10], &client).await;
    assert!([0, 3, 2, 1].map(|index| arrivals[index].1).is_sorted(), "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn a_trial_waits_for_the_layer_that_lets_another_pull_begin_but_not_for_ever() {
    let (link, client) = (Link::new(10, 10), Arc::<Puller>::default());
    client.note_manifest(&describe(b"another manifest").digest);
    let arrivals = link.pull(1, &[12, 100, 100, 30], &client).await;
    // Beside these 42 MB, there are only the second layer's first MiB and two trickles.
    assert!(arrivals[3].1 < 4.5, "{arrivals:?}");

    let link = Link::new(50, 2);
    client.note_manifest(&describe(b"a third manifest").digest);
    let arrivals = link.pull(2, &[20; 8], &client).await;
    assert!(arrivals.iter().all(|(_, last)| *last < 17.0), "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn background_work_takes_turns_and_opens_only_one_reply_beside_a_pull() {
    let link = Link::new(10, 10);
    let background = async |id: u8| {
        let priority = Priority::new(Purpose::Background, Place::first(), None, &Default::default());
        link.fetch(&describe(&[id]).digest, 10 * MB, &priority).await
    };
    let alone = join_all((0..3).map(background)).await;
    assert!(alone.is_sorted_by_key(|(_, last)| last) && alone[2].1 < 3.9, "{alone:?}");

    let client = Arc::default();
    let began = link.started.elapsed().as_secs_f64();
    let (pull, beside) = tokio::join!(biased; link.pull(1, &[30], &client), join_all((3..6).map(background)));
    assert!(pull[0].1 - began < 4.5, "{pull:?}");
    assert!(beside[1].0 > pull[0].1 - 0.3, "{beside:?}");
}

#[tokio::test(start_paused = true)]
async fn a_background_download_takes_the_place_that_its_client_gives_it() {
    let (link, top, client) = (Link::new(10, 10), describe(b"top").digest, Arc::default());
    let priority = Priority::new(Purpose::Background, Place::first(), None, &Default::default());
    priority.add_place(Place::After([describe(&[1, 0]).digest].into()));
    priority.demand();
    let (lower, (_, last)) = tokio::join!(link.pull(1, &[20], &client), link.fetch(&top, 10 * MB, &priority));
    assert!(lower[0].1 < last, "{lower:?} {last}");
}

#[tokio::test(start_paused = true)]
async fn above_a_layer_that_is_to_be_tried_again_or_is_sought_nearby_only_short_ranges_are_asked_for() {
    let (link, [lower, upper]) = (Link::new(10, 10), [1, 2].map(|id| describe(&[id]).digest));
    let enter = |blob, place| {
        let priority = Priority::new(Purpose::Demand, place, None, &Default::default());
        link.schedule.enter(blob, 0, Some(10 * MB), &priority)
    };
    let above = async || enter(&upper, Place::After([lower.clone()].into())).wait().await;
    enter(&lower, Place::first()).failed();
    for (pause, limit) in [(1, Some(SHORT)), (5, None)] {
        sleep(Duration::from_secs(pause)).await;
        assert_eq!(above().await, limit);
    }
    assert_eq!(link.schedule.keep_place(&lower, above()).await, Some(SHORT));
    assert_eq!(above().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_layer_whose_parts_are_queued_one_by_one_keeps_its_place_until_the_last() {
    let (link, [lower, upper]) = (Link::new(10, 10), [1, 2].map(|id| describe(&[id]).digest));
    let [first, second] = [Place::first(), Place::After([lower.clone()].into())]
        .map(|place| Priority::new(Purpose::Demand, place, Some(20 * MB), &Default::default()));
    for (start, limit) in [(0, Some(SHORT)), (10 * MB, None)] {
        link.schedule.enter(&lower, start, Some(10 * MB), &first).received(10 * MB);
        assert_eq!(link.schedule.enter(&upper, 0, Some(20 * MB), &second).wait().await, limit);
    }
}

#[tokio::test(start_paused = true)]
async fn a_layer_whose_last_part_overtakes_another_gives_up_its_place_when_both_have_ended() {
    let (link, [lower, upper]) = (Link::new(10, 10), [1, 2].map(|id| describe(&[id]).digest));
    let [first, second] = [Place::first(), Place::After([lower.clone()].into())]
        .map(|place| Priority::new(Purpose::Demand, place, Some(20 * MB), &Default::default()));
    let parts = [0, 10 * MB].map(|start| link.schedule.enter(&lower, start, Some(10 * MB), &first));
    parts.into_iter().rev().for_each(|part| part.received(10 * MB));
    assert_eq!(link.schedule.enter(&upper, 0, Some(20 * MB), &second).wait().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_higher_layer_waits_a_moment_for_its_client_to_ask_for_the_lower_one() {
    for (lower_follows, is_cached, expected) in [(true, false, 0.0), (false, false, 0.1), (false, true, 0.0)]
    {
        let (link, client) = (Link::new(10, 10), Arc::<Puller>::default());
        // With round trips this short, no second connection is warmed up.
        link.schedule.note_round_trip(Duration::from_millis(1));
        let place = Place::After([describe(&[1, 0]).digest].into()).asked_by(&client, |_| is_cached);
        let priority = Priority::new(Purpose::Demand, place, None, &Default::default());
        let lower = async {
            sleep(Duration::from_millis(60)).await;
            link.pull(1, &[20][..usize::from(lower_follows)], &client).await
        };
        let mut turn = link.schedule.enter(&describe(b"top").digest, 0, Some(10 * MB), &priority);
        let first_turn = async move { (turn.wait().await, Instant::now()) };
        let ((limit, at), _) = tokio::join!(first_turn, lower);
        assert_eq!(limit.is_some(), lower_follows);
        let waited = (at - link.started).as_secs_f64();
        assert!(lower_follows || (expected..expected + 0.02).contains(&waited), "{waited}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pull_that_was_given_up_is_background_work_until_a_client_is_back() {
    let (link, [lower, upper]) = (Link::new(10, 10), [1, 2].map(|id| describe(&[id]).digest));
    let [first, second, lazy] = [Place::first(), Place::After([lower.clone()].into()), Place::Unordered]
        .map(|place| Priority::new(Purpose::Demand, place, None, &Default::default()));
    let turns =
        [(&lower, &first), (&upper, &second), (&describe(b"lazy").digest, &lazy)].map(|(blob, priority)| {
            priority.add_client(Arc::default());
            link.schedule.enter(blob, 0, Some(100 * MB), priority)
        });
    for is_read in [true, false, true] {
        let _reading = is_read.then(|| first.readers.add());
        for _ in 0..30 {
            sleep(Duration::from_millis(100)).await;
            turns[0].received(CHUNK);
        }
        assert_eq!(
            [&first, &second, &lazy].map(|layer| layer.is_in_background()),
            [!is_read, !is_read, false]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_next_layer_of_a_pull_that_is_being_given_up_is_not_asked_for_whole() {
    let (link, [lower, upper]) = (Link::new(10, 10), [1, 2].map(|id| describe(&[id]).digest));
    link.pull(3, &[2, 2], &Arc::default()).await;
    let [(first, _), (mut second, priority)] =
        [(&lower, Place::first()), (&upper, Place::After([lower.clone()].into()))].map(|(blob, place)| {
            let priority = Priority::new(Purpose::Prefetch, place, None, &Default::default());
            priority.add_client(Arc::default());
            (link.schedule.enter(blob, 0, Some(100 * MB), &priority), priority)
        });
    // Its client is missed a little later than that of the lower layer.
    let reading = priority.readers.add();
    sleep(Duration::from_millis(250)).await;
    first.received(1);
    drop(reading);
    for _ in 0..18 {
        sleep(Duration::from_millis(100)).await;
        first.received(1);
    }
    assert!(!priority.is_in_background());
    assert!(second.wait().await.is_some_and(|limit| (SHORT..10 * MB).contains(&limit)));
}
