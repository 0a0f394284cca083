//! An image and its drive, with a thread that sends each reply when the model says so.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use fuser::{ReplyData, ReplyEmpty, ReplyWrite};

use crate::model::{Drive, Extent, Request};

pub enum Reply {
    Read(Extent, ReplyData),
    Write(u32, ReplyWrite),
    Flush(ReplyEmpty),
}

/// Dated by the sender, so that the time which the thread takes to wake is not the drive's.
struct Message {
    sent: Instant,
    call: Box<Call>,
}

type Call = dyn FnOnce(&mut Drive<Reply>) + Send;

pub struct Disk {
    pub size_bytes: u64,
    image: Arc<File>,
    messages: Sender<Message>,
}

impl Disk {
    pub fn start(path: &Path, slowdown: f64) -> io::Result<Self> {
        let image = Arc::new(File::options().read(true).write(true).open(path)?);
        let size_bytes = image.metadata()?.len();
        let (messages, inbox) = mpsc::channel();
        let source = image.clone();
        thread::spawn(move || run(Drive::new(size_bytes, slowdown), &source, &inbox));
        Ok(Self { size_bytes, image, messages })
    }

    pub fn read(&self, offset: u64, bytes: u32, reply: ReplyData) {
        let bytes = self.size_bytes.saturating_sub(offset).min(bytes.into());
        let extent = Extent { offset, bytes };
        self.send(move |drive| drive.submit(Request::Read(extent), Reply::Read(extent, reply)));
    }

    /// The bytes are stored at once, since only the time of the reply is modelled.
    pub fn write(&self, offset: u64, data: &[u8], reply: ReplyWrite) {
        if let Err(error) = self.image.write_all_at(data, offset) {
            return reply.error(error.into());
        }
        let extent = Extent { offset, bytes: data.len() as u64 };
        let reply = Reply::Write(data.len() as u32, reply);
        self.send(move |drive| drive.submit(Request::Write(extent), reply));
    }

    pub fn flush(&self, reply: ReplyEmpty) {
        self.send(|drive| drive.submit(Request::Flush, Reply::Flush(reply)));
    }

    /// Waits for the call, but not for the drive's requests.
    pub fn with_drive<R: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Drive<Reply>) -> R + Send + 'static,
    ) -> R {
        let (answer, answered) = mpsc::channel();
        self.send(move |drive| answer.send(call(drive)).expect("the caller waits"));
        answered.recv().expect("the thread outlives its disk")
    }

    fn send(&self, call: impl FnOnce(&mut Drive<Reply>) + Send + 'static) {
        let message = Message { sent: Instant::now(), call: Box::new(call) };
        self.messages.send(message).expect("the thread outlives its disk");
    }
}

fn run(mut drive: Drive<Reply>, image: &File, inbox: &Receiver<Message>) {
    let (began, mut buffer) = (Instant::now(), Vec::new());
    loop {
        let wait =
            drive.next_event().map_or(Duration::MAX, |at| at.saturating_sub(began.elapsed()));
        match inbox.recv_timeout(wait) {
            Ok(Message { sent, call }) => {
                drive.advance(sent - began);
                call(&mut drive);
            }
            Err(RecvTimeoutError::Timeout) => drive.advance(began.elapsed()),
            Err(RecvTimeoutError::Disconnected) => return,
        }
        for reply in drive.take_finished() {
            answer(reply, image, &mut buffer);
        }
    }
}

fn answer(reply: Reply, image: &File, buffer: &mut Vec<u8>) {
    match reply {
        Reply::Read(extent, reply) => {
            buffer.resize(buffer.len().max(extent.bytes as usize), 0);
            let data = &mut buffer[..extent.bytes as usize];
            match image.read_exact_at(data, extent.offset) {
                Ok(()) => reply.data(data),
                Err(error) => reply.error(error.into()),
            }
        }
        Reply::Write(bytes, reply) => reply.written(bytes),
        Reply::Flush(reply) => reply.ok(),
    }
}
