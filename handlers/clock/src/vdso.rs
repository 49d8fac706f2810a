//! Putting the stub into a new process's vDSO.
//!
//! The write gives the process its own copy of two pages. It needs no new mapping and no call in the
//! guest, and works where the vDSO is sealed.

use std::io;
use std::ops::Range;

use sbx_core::Stopped;
use sbx_handler_broker::Vdso;

use crate::offsets::Offsets;
use crate::stub::Stub;

/// Patches the vDSO and returns its addresses. Failing that, hides it.
pub(crate) fn prepare(
    stopped: &Stopped<'_>,
    offsets: &Offsets,
    may_patch: bool,
) -> io::Result<Range<u64>> {
    let Some(vdso) = Vdso::of(stopped)? else { return Ok(0..0) };
    match may_patch.then(|| patch(stopped, &vdso, offsets)).flatten() {
        Some(extent) => Ok(extent),
        None => vdso.hide().map(|()| 0..0),
    }
}

fn patch(stopped: &Stopped<'_>, vdso: &Vdso<'_>, offsets: &Offsets) -> Option<Range<u64>> {
    let [gettime, gettimeofday, time] =
        ["clock_gettime", "gettimeofday", "time"].map(|name| vdso.symbols(name));
    let symbols = [gettime?, gettimeofday?, time?];
    let stub = Stub::new(symbols[0].first()?.code.start, offsets);
    // The stub replaces `gettimeofday`, so it may also overwrite that function's code.
    let mut rooms =
        vdso.spare().into_iter().chain(symbols[1].first().map(|symbol| symbol.code.clone()));
    let start = rooms.find(|room| room.end - room.start >= stub.bytes.len() as u64)?.start;
    stopped.write(start, &stub.bytes).ok()?;
    for (aliases, entry) in symbols.iter().zip(stub.entries) {
        aliases.iter().try_for_each(|symbol| vdso.redirect(symbol, start + entry)).ok()?;
    }
    vdso.extent()
}
