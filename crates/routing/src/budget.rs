//! A token bucket that is refilled by requests, not by time.

/// Limits extra work, such as copies or retries, to a fraction of the requests plus a burst.
#[derive(Clone, Debug)]
pub struct Budget {
    // All in thousandths of a token.
    balance: u32,
    capacity: u32,
    income: u32,
}

impl Budget {
    /// A full budget of `capacity` tokens that earns `per_thousand` tokens in 1,000 requests.
    pub fn new(capacity: u32, per_thousand: u32) -> Self {
        let capacity = capacity.saturating_mul(1000);
        Self {
            balance: capacity,
            capacity,
            income: per_thousand,
        }
    }

    /// Counts one request.
    pub fn earn(&mut self) {
        self.balance = self.balance.saturating_add(self.income).min(self.capacity);
    }

    /// Takes `tokens` if there are that many.
    pub fn spend(&mut self, tokens: u32) -> bool {
        let rest = self.balance.checked_sub(tokens.saturating_mul(1000));
        self.balance = rest.unwrap_or(self.balance);
        rest.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_the_burst_and_then_the_fraction() {
        let mut budget = Budget::new(10, 5);
        let spent = (0..2001).filter(|_| {
            budget.earn();
            budget.spend(1)
        });
        assert_eq!(spent.count(), 10 + 10);
    }
}
