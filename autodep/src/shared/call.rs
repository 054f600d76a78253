//! What a system call does to the files that it names.

pub const AT_FDCWD: i32 = -100;
pub const AT_SYMLINK_NOFOLLOW: u64 = 0x100;
pub const AT_REMOVEDIR: u64 = 0x200;
const AT_SYMLINK_FOLLOW: u64 = 0x400;
const AT_EMPTY_PATH: u64 = 0x1000;
const RENAME_NOREPLACE: u64 = 1;
const RENAME_EXCHANGE: u64 = 2;

pub const O_WRONLY: u64 = 1;
pub const O_RDWR: u64 = 2;
pub const O_CREAT: u64 = 0o100;
pub const O_EXCL: u64 = 0o200;
pub const O_TRUNC: u64 = 0o1000;
pub const O_NONBLOCK: u64 = 0o4000;
pub const O_CLOEXEC: u64 = 0o2000000;
pub const O_PATH: u64 = 0o10000000;
pub const O_DIRECTORY: u64 = if cfg!(target_arch = "aarch64") { 0o40000 } else { 0o200000 };
pub const O_NOFOLLOW: u64 = O_DIRECTORY << 1;

pub type Arguments = [u64; 6];

/// Those up to `Enter` can be reported late.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Operation {
    /// Looks at the inode.
    Inspect,
    Read,
    ReadLink,
    List,
    /// Makes it the current directory.
    Enter,
    Execute,
    /// Executes the first name, looked for in the second, which is a `PATH`.
    Search,
    /// Changes dates, owner or extended attributes, none of which a checksum covers.
    Touch,
    SetMode,
    /// Replaces the content, whether there is a file or not.
    Create,
    /// Fails if the name is taken.
    CreateNew,
    /// As `CreateNew`, but told once it is done.
    Created,
    /// Empties a file that must exist.
    Truncate,
    /// May change a file that must exist, and keeps its content.
    Update,
    UpdateOrCreate,
    /// The same, for writing only.
    Append,
    Remove,
    Rename,
    /// Fails if the second name is taken.
    RenameNew,
    Exchange,
    Link,
}

impl Operation {
    pub fn from_code(code: u8) -> Option<Self> {
        // SAFETY: the variants are numbered from 0, with no gap, and `Link` is the last.
        (code <= Self::Link as u8).then(|| unsafe { core::mem::transmute::<u8, Self>(code) })
    }

    /// Whether it changes no file, and the runner needs nothing more from the process.
    pub fn can_be_late(self) -> bool {
        self <= Self::Enter
    }

    pub fn has_two_paths(self) -> bool {
        self == Self::Search || self >= Self::Rename
    }
}

/// A path, as a process hands it to the kernel.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// Where a relative path starts: a descriptor, or `AT_FDCWD`.
    pub directory: i32,
    /// An address in that process.
    pub path: u64,
    /// Whether a symbolic link at the end is followed.
    pub follow: bool,
    /// Whether an empty or null path means `directory` itself.
    pub may_be_empty: bool,
}

impl Place {
    fn new(directory: u64, path: u64, follow: bool) -> Self {
        Self { directory: directory as i32, path, follow, may_be_empty: false }
    }

    fn with_flags(directory: u64, path: u64, flags: u64) -> Self {
        let may_be_empty = flags & AT_EMPTY_PATH != 0;
        Self { may_be_empty, ..Self::new(directory, path, flags & AT_SYMLINK_NOFOLLOW == 0) }
    }

    fn to_words(self) -> [u64; 2] {
        let flags = u64::from(self.follow) | u64::from(self.may_be_empty) << 1;
        [u64::from(self.directory as u32) | flags << 32, self.path]
    }

    fn from_words(head: u64, path: u64) -> Self {
        Self { may_be_empty: head >> 33 & 1 != 0, ..Self::new(head, path, head >> 32 & 1 != 0) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub operation: Operation,
    /// The second counts only if the operation has two paths.
    pub places: [Place; 2],
}

pub const REQUEST_WORDS: usize = 5;

impl Request {
    fn one(operation: Operation, place: Place) -> Self {
        Self { operation, places: [place, Place::default()] }
    }

    pub fn places(&self) -> &[Place] {
        if self.operation.has_two_paths() { &self.places } else { &self.places[..1] }
    }

    pub fn to_words(self) -> [u64; REQUEST_WORDS] {
        let [first, second] = [self.places[0].to_words(), self.places[1].to_words()];
        [self.operation as u64, first[0], first[1], second[0], second[1]]
    }

    pub fn from_words(words: [u64; REQUEST_WORDS]) -> Option<Self> {
        let places = [Place::from_words(words[1], words[2]), Place::from_words(words[3], words[4])];
        Some(Self { operation: Operation::from_code(words[0].try_into().ok()?)?, places })
    }
}

/// The most general form of each family of system calls. The others are translated to these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// Directory, path, flags.
    Open,
    /// Directory, path, and flags in the argument at this index.
    WithFlags(Operation, usize),
    /// Directory, path.
    Following(Operation),
    /// Directory, path.
    NotFollowing(Operation),
    /// Descriptor.
    Descriptor(Operation),
    /// Content, directory, path.
    Symlink,
    /// Directory, path, directory, path, flags.
    Rename,
    /// Directory, path, directory, path, flags.
    Link,
    /// Name, `PATH`.
    Search,
}

impl Call {
    #[inline]
    pub fn request(self, arguments: &Arguments) -> Request {
        let &[first, second, third, fourth, fifth, _] = arguments;
        match self {
            Self::Open => open(first, second, third),
            Self::WithFlags(operation, index) => {
                let flags = arguments.get(index).copied().unwrap_or(0);
                Request::one(operation, Place::with_flags(first, second, flags))
            }
            Self::Following(operation) => Request::one(operation, Place::new(first, second, true)),
            Self::NotFollowing(operation) => Request::one(operation, Place::new(first, second, false)),
            Self::Descriptor(operation) => {
                Request::one(operation, Place::with_flags(first, 0, AT_EMPTY_PATH))
            }
            Self::Symlink => Request::one(Operation::CreateNew, Place::new(second, third, false)),
            Self::Rename => {
                let operation = match fifth {
                    flags if flags & RENAME_EXCHANGE != 0 => Operation::Exchange,
                    flags if flags & RENAME_NOREPLACE != 0 => Operation::RenameNew,
                    _ => Operation::Rename,
                };
                Request {
                    operation,
                    places: [Place::new(first, second, false), Place::new(third, fourth, false)],
                }
            }
            Self::Link => {
                let follow = fifth & AT_SYMLINK_FOLLOW != 0;
                let source = Place { follow, ..Place::with_flags(first, second, fifth) };
                Request { operation: Operation::Link, places: [source, Place::new(third, fourth, false)] }
            }
            Self::Search => {
                let place = |path| Place { may_be_empty: true, ..Place::new(AT_FDCWD as u64, path, true) };
                Request { operation: Operation::Search, places: [place(first), place(second)] }
            }
        }
    }
}

fn open(directory: u64, path: u64, flags: u64) -> Request {
    let has = |wanted| flags & wanted == wanted;
    let operation = match () {
        // `O_TMPFILE` includes `O_DIRECTORY`: its file has no name until it is linked.
        () if has(O_PATH) || has(O_DIRECTORY) => Operation::Inspect,
        () if has(O_CREAT | O_EXCL) => Operation::CreateNew,
        () if has(O_CREAT | O_TRUNC) => Operation::Create,
        () if has(O_CREAT | O_WRONLY) => Operation::Append,
        () if has(O_CREAT) => Operation::UpdateOrCreate,
        () if has(O_TRUNC) => Operation::Truncate,
        () if has(O_WRONLY) || has(O_RDWR) => Operation::Update,
        () => Operation::Read,
    };
    Request::one(
        operation,
        Place::new(directory, path, !has(O_NOFOLLOW) && operation != Operation::CreateNew),
    )
}
