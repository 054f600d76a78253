//! Finds symbols in loaded objects. `dlsym` would take locks, may allocate, and is not always there.

use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use crate::runtime::text;

const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_GNU_HASH: u64 = 0x6fff_fef5;
const DT_VERSYM: u64 = 0x6fff_fff0;
const OLD_VERSION: u16 = 0x8000;

/// The public part of the loader's `link_map`. Only the loader makes them.
#[repr(C)]
pub struct Object {
    pub base: u64,
    pub name: u64,
    pub dynamic: *const [u64; 2],
    pub next: *const Object,
}

#[repr(C)]
pub struct Symbol {
    name: u32,
    kind: u8,
    visibility: u8,
    section: u16,
    pub value: u64,
    size: u64,
}

impl Object {
    /// The addresses of the tables with these tags.
    fn tables<const COUNT: usize>(&self, wanted: [u64; COUNT]) -> [Option<u64>; COUNT] {
        let mut found = [None; COUNT];
        // SAFETY: a dynamic section ends with a zero tag.
        let entries = (0..).map_while(|index| unsafe { self.dynamic.wrapping_add(index).as_ref() });
        for &[tag, address] in entries.take_while(|[tag, _]| *tag != 0) {
            if let Some((found, _)) = found.iter_mut().zip(wanted).find(|&(_, wanted)| wanted == tag) {
                // Some loaders relocate these entries, and some do not.
                *found = Some(if address < self.base { self.base.wrapping_add(address) } else { address });
            }
        }
        found
    }

    /// Visits each version of the symbol `name`, and returns the address of the current one.
    pub fn find(&self, name: &[u8], mut visit: impl FnMut(*mut Symbol)) -> Option<u64> {
        let hash = name.iter().fold(5381_u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let [table, strings, symbols, versions] = self.tables([DT_GNU_HASH, DT_STRTAB, DT_SYMTAB, DT_VERSYM]);
        let (table, strings) = (table? as *mut u32, strings? as *mut u8);
        let (symbols, versions) = (symbols? as *mut Symbol, versions.map(|address| address as *mut u16));
        let mut found = None;
        // SAFETY: the loader relies on the same tables, and reads them in the same way.
        unsafe {
            let [bucket_count, first_hashed, filter_words] = *table.cast::<[u32; 3]>();
            let buckets = table.add(4 + 2 * filter_words as usize);
            let mut index = *buckets.add(hash.checked_rem(bucket_count)? as usize) as usize;
            let mut chain =
                buckets.add(bucket_count as usize + index.checked_sub(first_hashed.max(1) as usize)?);
            loop {
                let symbol = symbols.add(index);
                if *chain | 1 == hash | 1
                    && (*symbol).section != 0
                    && text(strings.add((*symbol).name as usize) as u64) == name
                {
                    if found.is_none()
                        || versions.is_none_or(|versions| *versions.add(index) & OLD_VERSION == 0)
                    {
                        found = Some(self.base.wrapping_add((*symbol).value));
                    }
                    visit(symbol);
                }
                if *chain & 1 != 0 {
                    return found;
                }
                (index, chain) = (index + 1, chain.add(1));
            }
        }
    }

    pub fn is_c_library(&self) -> bool {
        static KNOWN: AtomicPtr<Object> = AtomicPtr::new(core::ptr::null_mut());
        let (own, known) = ((&raw const *self).cast_mut(), KNOWN.load(Relaxed));
        if !known.is_null() {
            return own == known;
        }
        self.find(b"__libc_start_main", |_| ()).inspect(|_| KNOWN.store(own, Relaxed)).is_some()
    }
}
