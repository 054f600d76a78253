//! The TCP port at which remote runners arrive. Only one that knows a job's secret gets past it.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use lmake_proto::remote::{Secret, Token, is_same};
use rustc_hash::FxHashMap;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{AbortHandle, spawn_local};

/// So long, and for so many at a time, a caller may stay without having proved itself.
const GREETING_TIME: Duration = Duration::from_secs(5);
const MAX_STRANGERS: usize = 128;

/// By ticket: the proof to ask for, and who waits for that runner.
type Guests = Rc<RefCell<FxHashMap<Token, (Token, oneshot::Sender<TcpStream>)>>>;

/// Dropping it closes the port.
pub struct Listener {
    pub address: SocketAddr,
    guests: Guests,
    porter: AbortHandle,
}

fn interface_address(name: &str) -> Option<IpAddr> {
    let named = nix::ifaddrs::getifaddrs().ok()?.filter(|interface| interface.interface_name == name);
    let addresses = named.filter_map(|interface| {
        let address = interface.address?;
        let short = address.as_sockaddr_in().map(|address| IpAddr::from(address.ip()));
        short.or_else(|| address.as_sockaddr_in6().map(|address| address.ip().into()))
    });
    addresses.min_by_key(IpAddr::is_ipv6)
}

async fn resolve(address: Option<&str>) -> io::Result<IpAddr> {
    let name = match address {
        Some("") => return Ok(Ipv4Addr::LOCALHOST.into()),
        Some(name) => name.to_owned(),
        None => nix::unistd::gethostname()?.to_string_lossy().into_owned(),
    };
    if let Some(address) = name.parse().ok().or_else(|| interface_address(&name)) {
        return Ok(address);
    }
    let found = tokio::net::lookup_host((name, 0)).await?.map(|address| address.ip());
    let best = found.min_by_key(|address| (address.is_loopback(), address.is_ipv6()));
    best.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

async fn greet(mut stream: TcpStream, guests: Guests) -> Option<()> {
    let mut greeting = [Token::default(); 2];
    tokio::time::timeout(GREETING_TIME, stream.read_exact(greeting.as_flattened_mut())).await.ok()?.ok()?;
    let [ticket, proof] = greeting;
    let mut guests = guests.borrow_mut();
    guests.get(&ticket).filter(|(expected, _)| is_same(expected, &proof))?;
    guests.remove(&ticket)?.1.send(stream).ok()
}

async fn admit(listener: TcpListener, guests: Guests) {
    let room = Arc::new(Semaphore::new(MAX_STRANGERS));
    while let Ok(place) = room.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let greeting = greet(stream, guests.clone());
                spawn_local(async move {
                    greeting.await;
                    drop(place);
                });
            }
            // Out of descriptors, until some job ends.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

impl Listener {
    pub async fn open(address: Option<&str>) -> io::Result<Self> {
        let listener = TcpListener::bind((resolve(address).await?, 0)).await?;
        let (address, guests) = (listener.local_addr()?, Guests::default());
        Ok(Self { address, porter: spawn_local(admit(listener, guests.clone())).abort_handle(), guests })
    }

    /// The secret serves once, and no longer than the receiver lasts.
    pub fn expect(&self, secret: &Secret) -> oneshot::Receiver<TcpStream> {
        let (sender, receiver) = oneshot::channel();
        let mut guests = self.guests.borrow_mut();
        guests.retain(|_, (_, sender)| !sender.is_closed());
        guests.insert(secret.ticket, (secret.runner_proof, sender));
        receiver
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.porter.abort();
    }
}
