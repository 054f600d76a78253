//! What compiled code expects from a C library, kept private so that it replaces nothing in the process.

#[cfg(not(prove_no_panic))]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // SAFETY: the instruction only raises `SIGILL`.
    unsafe {
        core::arch::asm!(
            #[cfg(target_arch = "x86_64")]
            "ud2",
            #[cfg(target_arch = "aarch64")]
            "udf 0",
            options(noreturn),
        )
    }
}

#[cfg(prove_no_panic)]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    unsafe extern "C" {
        /// Defined nowhere: the shim links only if the optimizer has proved that it cannot panic.
        safe fn the_shim_must_not_panic() -> !;
    }
    the_shim_must_not_panic()
}

unsafe extern "C" fn copy(to: *mut u8, from: *const u8, size: usize) -> *mut u8 {
    for index in 0..size {
        // SAFETY: the contract of `memcpy`.
        unsafe { *to.add(index) = *from.add(index) };
    }
    to
}

unsafe extern "C" fn fill(to: *mut u8, byte: i32, size: usize) -> *mut u8 {
    for index in 0..size {
        // SAFETY: the contract of `memset`.
        unsafe { *to.add(index) = byte as u8 };
    }
    to
}

unsafe extern "C" fn compare(left: *const u8, right: *const u8, size: usize) -> i32 {
    // SAFETY: the contract of `memcmp`.
    let difference = |index| unsafe { i32::from(*left.add(index)) - i32::from(*right.add(index)) };
    (0..size).map(difference).find(|&difference| difference != 0).unwrap_or(0)
}

macro_rules! private_alias {
    ($($name:literal => $function:ident),*) => {$(
        core::arch::global_asm!(
            concat!(".globl ", $name, "\n.hidden ", $name, "\n", $name, ":"),
            #[cfg(target_arch = "x86_64")]
            "jmp {}",
            #[cfg(target_arch = "aarch64")]
            "b {}",
            sym $function,
        );
    )*};
}

private_alias!("memcpy" => copy, "memset" => fill, "memcmp" => compare, "bcmp" => compare);

/// The bytes of the C string at `address`; none if that is null.
///
/// # Safety
/// The string is readable and terminated, and stays as it is while the result is used.
pub unsafe fn text<'a>(address: u64) -> &'a [u8] {
    let start = address as *const u8;
    if start.is_null() {
        return &[];
    }
    let mut length = 0;
    // SAFETY: the caller's promise. The read is volatile so that the loop does not become a call to `strlen`.
    unsafe {
        while start.add(length).read_volatile() != 0 {
            length += 1;
        }
        core::slice::from_raw_parts(start, length)
    }
}

/// A C string on the stack. It is smaller than a `Buffer`, so what was cut short to fill one does not fit.
pub struct Text {
    bytes: [u8; 512],
    length: usize,
}

impl Text {
    pub fn new() -> Self {
        Self { bytes: [0; _], length: 0 }
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.length).unwrap_or_default()
    }

    pub fn address(&self) -> u64 {
        self.bytes.as_ptr() as u64
    }

    /// `None` if there is no room.
    pub fn push(&mut self, more: &[u8]) -> Option<()> {
        let (end, room) = self.bytes.get_mut(self.length..)?.get_mut(..=more.len())?.split_last_mut()?;
        room.iter_mut().zip(more).for_each(|(to, from)| *to = *from);
        (*end, self.length) = (0, self.length + more.len());
        Some(())
    }

    /// Drops the last component of a path, with its slash.
    pub fn pop(&mut self) {
        self.length = self.as_bytes().iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        self.push(&[]);
    }
}
