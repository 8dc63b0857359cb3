use std::net::SocketAddr;

/// A row of `/proc/net/tcp`.
pub struct KernelSocket {
    pub unacknowledged: u64,
    pub unread: u64,
    pub is_kept_alive: bool,
}

impl KernelSocket {
    /// The IPv4 socket between two addresses.
    pub fn find(local: SocketAddr, peer: SocketAddr) -> Option<Self> {
        let spell = |address| match address {
            SocketAddr::V4(v4) => format!(
                "{:08X}:{:04X}",
                u32::from_ne_bytes(v4.ip().octets()),
                v4.port()
            ),
            SocketAddr::V6(_) => unimplemented!("IPv6 is in another table"),
        };
        let ends = format!("{} {}", spell(local), spell(peer));
        // The table is not read atomically, so one pass can miss a row.
        (0..5).find_map(|_| {
            let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let (_, row) = table.split_once(&ends)?;
            let mut fields = row
                .split([' ', ':'])
                .skip(2)
                .map(|hex| u64::from_str_radix(hex, 16).unwrap());
            Some(Self {
                unacknowledged: fields.next()?,
                unread: fields.next()?,
                is_kept_alive: fields.next()? == 2,
            })
        })
    }

    /// The proxy's end of a connection that the test holds.
    pub fn opposite(end: &super::Client) -> Option<Self> {
        Self::find(end.0.peer_addr().ok()?, end.0.local_addr().ok()?)
    }
}
