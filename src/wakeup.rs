//! Wakes a thread that waits for something to do. Any number of rings before it looks count as one.

use crossbeam::channel::{Receiver, Sender, bounded};

#[derive(Clone)]
pub struct Wakeup {
    sender: Sender<()>,
    pub rung: Receiver<()>,
}

impl Default for Wakeup {
    fn default() -> Self {
        let (sender, rung) = bounded(1);
        Self { sender, rung }
    }
}

impl Wakeup {
    pub fn ring(&self) {
        let _ = self.sender.try_send(());
    }
}
