use crate::relay::{Fault, Outcome};

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Finished,
    ClientReset,
    BackendReset,
    ClientLost,
    BackendLost,
    IdleTimeout,
    HalfCloseTimeout,
    Probe,
    BadProxyHeader,
    Denied,
    ClientLimit,
    ClientRate,
    Evicted,
    NoKey,
    PoolFull,
    Displaced,
    NoBackend,
    BackendsFull,
    ConnectFailed,
    LocalError,
    AtCapacity,
    Shutdown,
}

impl End {
    pub fn name(self) -> &'static str {
        match self {
            Self::Finished => "finished",
            Self::ClientReset => "client_reset",
            Self::BackendReset => "backend_reset",
            Self::ClientLost => "client_lost",
            Self::BackendLost => "backend_lost",
            Self::IdleTimeout => "idle_timeout",
            Self::HalfCloseTimeout => "half_close_timeout",
            Self::Probe => "probe",
            Self::BadProxyHeader => "bad_proxy_header",
            Self::Denied => "denied",
            Self::ClientLimit => "client_limit",
            Self::ClientRate => "client_rate",
            Self::Evicted => "evicted",
            Self::NoKey => "no_key",
            Self::PoolFull => "pool_full",
            Self::Displaced => "displaced",
            Self::NoBackend => "no_backend",
            Self::BackendsFull => "backends_full",
            Self::ConnectFailed => "connect_failed",
            Self::LocalError => "local_error",
            Self::AtCapacity => "at_capacity",
            Self::Shutdown => "shutdown",
        }
    }
}

impl From<Outcome> for End {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Finished => Self::Finished,
            Outcome::ClientFailed(Fault::Closed | Fault::Reset) => Self::ClientReset,
            Outcome::ClientFailed(Fault::Lost) => Self::ClientLost,
            Outcome::BackendFailed(Fault::Closed | Fault::Reset) => Self::BackendReset,
            Outcome::BackendFailed(Fault::Lost) => Self::BackendLost,
            Outcome::Idle => Self::IdleTimeout,
            Outcome::HalfClosed => Self::HalfCloseTimeout,
        }
    }
}
