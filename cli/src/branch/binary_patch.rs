//! Git's format for a change to a file that is not text.

use miniz_oxide::deflate::compress_to_vec_zlib;
use sha1_smol::Sha1;

const BASE_85: &[u8; 85] =
    b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~";
/// A line starts with the letter for how many bytes it holds.
const LENGTHS: &[u8; 52] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const FASTEST_COMPRESSION: u8 = 1;

/// What follows the modes in a patch. `None` is a file that does not exist. The old contents are in it too, so
/// that the patch can be reversed.
pub(super) fn encode(old: Option<&[u8]>, new: Option<&[u8]>) -> String {
    let mut text = format!("index {}..{}\nGIT binary patch\n", object_id(old), object_id(new));
    for bytes in [new, old] {
        push_literal(&mut text, bytes.unwrap_or_default());
    }
    text
}

/// Git checks the file against these before and after it applies the patch.
fn object_id(bytes: Option<&[u8]>) -> String {
    let Some(bytes) = bytes else { return "0".repeat(40) };
    let mut hash = Sha1::from(format!("blob {}\0", bytes.len()));
    hash.update(bytes);
    hash.digest().to_string()
}

fn push_literal(text: &mut String, bytes: &[u8]) {
    *text += &format!("literal {}\n", bytes.len());
    for line in compress_to_vec_zlib(bytes, FASTEST_COMPRESSION).chunks(LENGTHS.len()) {
        text.push(LENGTHS[line.len() - 1].into());
        for group in line.chunks(4) {
            let mut padded = [0; 4];
            padded[..group.len()].copy_from_slice(group);
            let number = u32::from_be_bytes(padded);
            let digit = |place| char::from(BASE_85[(number / 85u32.pow(place) % 85) as usize]);
            text.extend((0..5).rev().map(digit));
        }
        text.push('\n');
    }
    text.push('\n');
}
