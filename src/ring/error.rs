use super::MAX_POINTS;

/// Why a ring cannot be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two members have this name.
    #[error("two backends are named {0:?}; give each its own name")]
    DuplicateName(String),
    /// The ring would need this many points.
    #[error(
        "{0} ring points are needed and the limit is {MAX_POINTS}; \
         lower the weights or virtual_nodes"
    )]
    TooManyPoints(u64),
    /// The scheme cannot take a member.
    #[error("backend {name:?} {reason}")]
    #[non_exhaustive]
    Member {
        /// The member's name.
        name: String,
        /// What is wrong with it, in words that may change.
        reason: String,
    },
    /// A pin of [`Scheme::Shards`](super::Scheme::Shards) is wrong.
    #[error("this pin {reason}")]
    #[non_exhaustive]
    Pin {
        /// Its place among the pins.
        index: usize,
        /// What is wrong with it, in words that may change.
        reason: String,
    },
    /// One of the scheme's other settings is wrong.
    #[error("{name} {reason}")]
    #[non_exhaustive]
    Setting {
        /// The name of its field.
        name: &'static str,
        /// What is wrong with it, in words that may change.
        reason: String,
    },
}

impl Error {
    pub(super) fn member(member: &super::Member, reason: impl Into<String>) -> Self {
        Self::Member {
            name: member.name().to_owned(),
            reason: reason.into(),
        }
    }

    pub(super) fn setting(name: &'static str, reason: impl Into<String>) -> Self {
        Self::Setting {
            name,
            reason: reason.into(),
        }
    }
}
