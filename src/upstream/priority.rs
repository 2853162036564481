//! Which downloads give way to which.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::link_use::LinkUse;
use super::puller::Puller;
use super::readers::Readers;
use crate::oci::Digest;

/// On a busy link, a background download reads for [`TURN`] in each such period. That keeps its connection open,
/// and lets it end some day.
const PERIOD: Duration = Duration::from_secs(5);
const TURN: Duration = Duration::from_millis(100);
/// The reply of a pull that was given up is no short range, and in a turn it would empty megabytes of kernel buffers for
/// the sender to fill again. So its turn ends after this many bytes.
const TURN_BYTES: usize = 256 << 10;

/// For how many clients at most a download remembers the layers below it.
const PLACE_LIMIT: usize = 4;
/// A client that has not asked for a lower layer by this time after a higher one has it already.
const ASKS_WITHIN: Duration = Duration::from_secs(1);
/// A client that lacks the lower layers too has asked for them by this time. containerd asks for all at once, in no order.
const ASKS_TOGETHER: Duration = Duration::from_millis(100);
/// A pull that has had no reader for this long has been given up, and the rest of it is background work.
const GIVEN_UP_AFTER: Duration = Duration::from_secs(2);

/// Why a blob is wanted when it is.
#[derive(Clone)]
pub(crate) enum Place {
    /// It is unpacked after these layers.
    After(Arc<[Digest]>),
    /// It is unpacked after these layers by a client that asked for it at this time. That client may have some of them.
    Asked(Arc<[Digest]>, Arc<Puller>, Instant),
    /// Its client reads ranges in an order of its own, so that no part of it may wait.
    Unordered,
}

impl Place {
    pub(crate) fn first() -> Self {
        Self::After([].into())
    }

    pub(crate) fn asked_by(self, client: &Arc<Puller>, is_cached: impl Fn(&Digest) -> bool) -> Self {
        let Self::After(below) = self else { return self };
        Self::Asked(
            below.iter().filter(|layer| !is_cached(layer)).cloned().collect(),
            Arc::clone(client),
            Instant::now(),
        )
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// A client waits for it.
    Demand,
    /// A client is about to ask for it.
    Prefetch,
    /// It completes an image, or keeps one warm.
    Background,
}

/// One download's place in the order.
pub(crate) struct Priority {
    purpose: Purpose,
    is_demanded: AtomicBool,
    /// What its manifest says of its size.
    pub(crate) likely_size: Option<u64>,
    places: Mutex<Vec<Place>>,
    /// That of the first client that it is fetched for.
    puller: OnceLock<Arc<Puller>>,
    pub(super) started: Instant,
    pub(crate) readers: Readers,
    /// When it or a layer below it was last seen to have a reader.
    attended: Mutex<Instant>,
    /// What it has read since it last gave way.
    read_in_turn: AtomicUsize,
    link: Arc<LinkUse>,
}

impl Priority {
    pub(crate) fn new(
        purpose: Purpose,
        place: Place,
        likely_size: Option<u64>,
        link: &Arc<LinkUse>,
    ) -> Arc<Self> {
        let is_demanded = (purpose == Purpose::Demand).into();
        // Background work has no order of its own, so that of a client that joins it counts.
        let places = if purpose == Purpose::Background { Vec::new() } else { vec![place] };
        Arc::new(Self {
            purpose,
            is_demanded,
            likely_size,
            places: places.into(),
            puller: OnceLock::new(),
            started: Instant::now(),
            readers: Readers::default(),
            attended: Instant::now().into(),
            read_in_turn: 0.into(),
            link: Arc::clone(link),
        })
    }

    /// Notes that a client has asked for the blob. Says whether it is the first.
    pub(crate) fn demand(&self) -> bool {
        !self.is_demanded.swap(true, Relaxed)
    }

    pub(crate) fn can_wait(&self) -> bool {
        !self.is_demanded.load(Relaxed)
    }

    pub(crate) fn is_in_background(&self) -> bool {
        (self.purpose == Purpose::Background && self.can_wait()) || self.is_given_up()
    }

    /// Whether it is in the background or may be soon. A reply cannot be called back, so it asks for a range.
    pub(super) fn may_be_in_background(&self) -> bool {
        self.is_in_background() || self.has_been_left_for(GIVEN_UP_AFTER / 2)
    }

    fn is_given_up(&self) -> bool {
        self.has_been_left_for(GIVEN_UP_AFTER)
    }

    /// A lazy puller pauses between its ranges, so it never counts as gone.
    fn has_been_left_for(&self, time: Duration) -> bool {
        self.puller.get().is_some()
            && !self.has_readers()
            && self.attended.lock().elapsed() > time
            && self.layers_ahead(|_| false).is_some()
    }

    pub(super) fn has_readers(&self) -> bool {
        self.readers.count() > 0
    }

    /// Notes whether its pull goes on, which it does while this layer or one below it `is_read`.
    pub(super) fn note_readers(&self, is_read: impl Fn(&Digest) -> bool) {
        let is_below = |place: &Place| match place {
            Place::After(below) | Place::Asked(below, ..) => below.iter().any(&is_read),
            Place::Unordered => false,
        };
        if self.has_readers() || self.places.lock().iter().any(is_below) {
            *self.attended.lock() = Instant::now();
        }
    }

    /// Whether its client may be just about to ask for a lower layer.
    pub(super) fn expects_lower_layer(&self) -> bool {
        matches!(&self.places.lock()[..], [Place::Asked(below, client, at)]
            if at.elapsed() < ASKS_TOGETHER && !below.iter().all(|layer| client.has_asked_for(layer)))
    }

    /// Notes where another client needs the blob. The most pressing place counts.
    pub(crate) fn add_place(&self, place: Place) {
        let mut places = self.places.lock();
        if !matches!(places.first(), Some(Place::Unordered)) {
            places.truncate(PLACE_LIMIT - 1);
            places.insert(0, place);
        }
    }

    pub(crate) fn add_client(&self, puller: Arc<Puller>) {
        let _ = self.puller.set(puller);
    }

    /// Names its client, if that has another pull waiting for a download to end.
    pub(super) fn held_up_client(&self) -> Option<*const Puller> {
        self.puller.get().filter(|puller| puller.is_held_up()).map(Arc::as_ptr)
    }

    /// How many of the layers that are still `arriving` come before it. `None` if it has no place in the order.
    pub(super) fn layers_ahead(&self, arriving: impl Fn(&Digest) -> bool) -> Option<usize> {
        let ahead = |place: &Place| match place {
            Place::After(below) => Some(below.iter().filter(|layer| arriving(layer)).count()),
            Place::Asked(below, client, at) => {
                let may_lack = |layer: &Digest| at.elapsed() < ASKS_WITHIN || client.has_asked_for(layer);
                Some(below.iter().filter(|layer| arriving(layer) && may_lack(layer)).count())
            }
            Place::Unordered => None,
        };
        self.places.lock().iter().map(ahead).min().flatten()
    }

    pub(super) fn is_link_busy(&self) -> bool {
        self.link.leaves_no_room()
    }

    /// Comes after each chunk. A background download stops reading while others run, and TCP then slows its sender.
    pub(super) async fn give_way(&self, bytes: usize) {
        let mut read = self.read_in_turn.fetch_add(bytes, Relaxed);
        while self.is_in_background() {
            let has_turn =
                (self.started.elapsed() + TURN).as_millis() % PERIOD.as_millis() < TURN.as_millis();
            if !self.is_link_busy() || (has_turn && (read < TURN_BYTES || !self.is_given_up())) {
                return;
            }
            if !has_turn {
                read = 0;
                self.read_in_turn.store(bytes, Relaxed);
            }
            sleep(TURN / 4).await;
        }
        self.link.note_demand();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_background_download_gets_little_beside_demand_and_all_once_it_is_asked_for() {
        for (is_asked_for, expected) in [(false, 1..=40), (true, 900..=1000)] {
            let link = Arc::default();
            let [demand, background] = [Purpose::Demand, Purpose::Background]
                .map(|purpose| Priority::new(purpose, Place::first(), None, &link));
            if is_asked_for {
                background.demand();
            }
            let end = Instant::now() + 2 * PERIOD;
            let chunks = async |priority: &Priority| {
                let mut count = 0;
                while Instant::now() < end {
                    priority.give_way(1000).await;
                    sleep(Duration::from_millis(10)).await;
                    count += 1;
                }
                count
            };
            let (first, second) = tokio::join!(biased; chunks(&demand), chunks(&background));
            assert!(first >= 900 && expected.contains(&second), "{first} {second}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_that_was_given_up_reads_little_in_a_turn_however_much_is_buffered() {
        const CHUNK: usize = 64 << 10;
        let link = Arc::default();
        let [wanted, left] = [(); 2].map(|()| Priority::new(Purpose::Demand, Place::first(), None, &link));
        left.add_client(Arc::default());
        sleep(2 * GIVEN_UP_AFTER).await;
        let mut read = [0; 2];
        let [of_wanted, of_left] = &mut read;
        let download = async |priority: &Priority, read: &mut usize| loop {
            priority.give_way(CHUNK).await;
            *read += CHUNK;
            sleep(Duration::from_millis(1)).await;
        };
        let both = async { tokio::join!(biased; download(&wanted, of_wanted), download(&left, of_left)) };
        let _ = tokio::time::timeout(2 * PERIOD, both).await;
        assert_eq!(read[1], 2 * TURN_BYTES);
    }
}
