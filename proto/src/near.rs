//! Finds the name that was probably meant, where one was mistyped.

use bstr::ByteSlice;

const MAX_SLIPS: usize = 2;
/// A name may have one slip for this many bytes of its last part.
const BYTES_PER_SLIP: usize = 3;

fn last_part(name: &[u8]) -> &[u8] {
    &name[name.rfind_byte(b'/').map_or(0, |slash| slash + 1)..]
}

/// How many characters must be added, dropped, changed or swapped, if that is at most `limit`.
fn slips(left: &[u8], right: &[u8], limit: usize) -> Option<usize> {
    // There may be a million names, and most are ruled out at less cost than a distance has.
    let bytes = |name: &[u8]| name.iter().fold(0u128, |set, byte| set | 1 << (byte % 128));
    if left.len().abs_diff(right.len()) > limit {
        return None;
    }
    let start = left.iter().zip(right).take_while(|(left, right)| left == right).count();
    let (left, right) = (&left[start..], &right[start..]);
    let end = left.iter().rev().zip(right.iter().rev()).take_while(|(left, right)| left == right).count();
    let (left, right) = (&left[..left.len() - end], &right[..right.len() - end]);
    if (bytes(left) ^ bytes(right)).count_ones() as usize > 2 * limit {
        return None;
    }
    // Byte for character, so that names which are not UTF-8 stay apart.
    let text = |name: &[u8]| name.iter().copied().map(char::from).collect::<String>();
    Some(strsim::osa_distance(&text(left), &text(right))).filter(|&slips| slips <= limit)
}

/// The first that differs only by its case; else the first with the fewest slips; else the first of the same
/// name in another directory. It is never `name` itself.
pub fn nearest<'a>(name: &[u8], candidates: impl IntoIterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
    let last = last_part(name);
    let mut limit = MAX_SLIPS.min(last.len() / BYTES_PER_SLIP);
    let (mut best, mut elsewhere) = (None, None);
    for candidate in candidates.into_iter().filter(|&candidate| candidate != name) {
        if candidate.eq_ignore_ascii_case(name) {
            return Some(candidate);
        }
        if limit > 0
            && let Some(slips) = slips(name, candidate, limit)
        {
            (best, limit) = (Some(candidate), slips.saturating_sub(1));
        } else if elsewhere.is_none() && candidate.ends_with(last) && last_part(candidate) == last {
            elsewhere = Some(candidate);
        }
    }
    best.or(elsewhere)
}
