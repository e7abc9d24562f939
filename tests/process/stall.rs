//! A read that is stopped in mid-call, as one is whose thread has lost its core.

use std::any::Any;
use std::thread::{self, JoinHandle};

use hotroot::Maintenance;

use crate::support::*;

/// While it lasts, no table frees what has been replaced since it began.
pub struct StalledRead(Option<(Box<dyn Any>, JoinHandle<()>)>);

impl StalledRead {
    pub fn begin() -> Self {
        let spy = Spy::default();
        let map = map_of(Maintenance::Manual, [(0u64, spy.make(0))]);
        let stops = spy.stop_in(|call| call == Call::Clone);
        let reader = thread::spawn(move || assert!(map.get(&0).is_some()));
        Self(Some((Box::new(stops.recv().unwrap()), reader)))
    }
}

impl Drop for StalledRead {
    fn drop(&mut self) {
        let (stop, reader) = self.0.take().unwrap();
        drop(stop);
        reader.join().unwrap();
    }
}
