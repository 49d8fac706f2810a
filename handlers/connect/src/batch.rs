//! Sending the messages of one call, once each has been judged.

use std::sync::Arc;

use sbx_core::args::GuestPtr;
use sbx_core::{Answer, Call, Result, Syscall};
use sbx_handler_broker::socket::{Destination, Message, Socket};

pub(crate) struct Batch {
    pub(crate) socket: Arc<Socket>,
    pub(crate) flags: i32,
    /// Each with where it goes, unless it is lost on the way.
    pub(crate) messages: Vec<(Message, Option<Destination>)>,
}

/// The address of the header of message `number`.
pub(crate) fn header(call: &Call, number: usize) -> u64 {
    call.arg::<u64>(1).wrapping_add((number * size_of::<libc::mmsghdr>()) as u64)
}

impl Batch {
    pub(crate) async fn send(self, call: &Call) -> Result<Answer> {
        let mut count = 0;
        for (number, (message, to)) in self.messages.into_iter().enumerate() {
            let whole = message.size();
            let sent = match to {
                Some(to) => message.send(call, &self.socket, to, self.flags).await,
                None => Ok(whole),
            };
            if call.syscall() != Syscall::sendmmsg {
                return sent.map(|sent| Answer::Value(sent as i64));
            }
            let length =
                GuestPtr::new(header(call, number).wrapping_add(size_of::<libc::msghdr>() as u64));
            match sent.and_then(|sent| call.write(length, &(sent as u32)).map(|()| sent == whole)) {
                Ok(true) => count += 1,
                Ok(false) => return Ok(Answer::Value(count + 1)),
                Err(error) if count == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(Answer::Value(count))
    }
}
