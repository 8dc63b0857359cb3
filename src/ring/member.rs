use std::num::NonZeroU32;

/// One backend, as a ring sees it. It has weight 1 unless told otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    name: Option<String>,
    address: String,
    weight: u16,
    id: Option<NonZeroU32>,
}

impl Member {
    /// A member with a name, which decides which keys it holds.
    pub fn new(name: impl Into<String>) -> Self {
        let name = name.into();
        Self::at(name.clone()).with_name(name)
    }

    /// A member that goes by its `HOST:PORT`, which each copied scheme spells as its original does.
    pub fn at(address: impl Into<String>) -> Self {
        Self {
            name: None,
            address: address.into(),
            weight: 1,
            id: None,
        }
    }

    /// Gives it a name to go by in place of its address.
    #[must_use]
    pub fn with_name(self, name: impl Into<String>) -> Self {
        Self {
            name: Some(name.into()),
            ..self
        }
    }

    /// Sets its share of the keys, relative to the other members. At 0 it holds none.
    #[must_use]
    pub fn with_weight(self, weight: u16) -> Self {
        Self { weight, ..self }
    }

    /// Sets the server id that [`Scheme::Haproxy`](super::Scheme::Haproxy) places it by.
    #[must_use]
    pub fn with_id(self, id: NonZeroU32) -> Self {
        Self {
            id: Some(id),
            ..self
        }
    }

    /// Its name, or else its address. Unique in a ring.
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.address)
    }

    /// Its weight.
    pub fn weight(&self) -> u16 {
        self.weight
    }

    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    pub(crate) fn given_name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(crate) fn id(&self) -> Option<NonZeroU32> {
        self.id
    }

    /// An IPv6 host comes without its brackets.
    pub(super) fn host_and_port(&self) -> (&str, &str) {
        let (host, port) = self.address.rsplit_once(':').unwrap_or((&self.address, ""));
        (host.trim_matches(['[', ']']), port)
    }
}

pub(super) fn total_weight(members: &[Member]) -> u64 {
    members.iter().map(|member| u64::from(member.weight)).sum()
}

/// The members that have weight, each with its index.
pub(super) fn weighted(members: &[Member]) -> impl Iterator<Item = (usize, &Member)> {
    members
        .iter()
        .enumerate()
        .filter(|(_, member)| member.weight > 0)
}
