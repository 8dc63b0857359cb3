/// One backend, as a ring sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    name: String,
    weight: u16,
}

impl Member {
    /// A member of weight 1. Its name decides which keys it holds.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            weight: 1,
        }
    }

    /// Sets its share of the keys, relative to the other members. At 0 it holds none.
    #[must_use]
    pub fn with_weight(self, weight: u16) -> Self {
        Self { weight, ..self }
    }

    /// Its name, unique in a ring.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its weight.
    pub fn weight(&self) -> u16 {
        self.weight
    }
}
