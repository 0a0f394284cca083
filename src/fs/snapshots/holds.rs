//! The generations that something in this mount is using.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// It ends when it is dropped.
pub struct Hold {
    _user: Arc<str>,
}

#[derive(Default)]
pub struct Holds(Mutex<Vec<(u32, Weak<str>)>>);

impl Holds {
    pub fn add(&self, generation: u32, user: &str) -> Hold {
        let (mut holds, user) = (self.0.lock(), Arc::from(user));
        holds.retain(|(_, user)| user.strong_count() > 0);
        holds.push((generation, Arc::downgrade(&user)));
        Hold { _user: user }
    }

    pub fn user_of(&self, generation: u32) -> Option<Arc<str>> {
        self.0.lock().iter().filter(|it| it.0 == generation).find_map(|it| it.1.upgrade())
    }
}
