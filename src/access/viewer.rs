//! What the web page needs to know of its viewer.

use serde_json::{Value, json};

use super::caller::Caller;

impl Caller<'_> {
    /// Whether the caller may see what concerns all repositories, such as who the clients are.
    pub(crate) fn sees_everything(&self) -> bool {
        self.is_operator() || self.is_admin_everywhere()
    }

    pub(crate) fn describe(&self) -> Value {
        json!({
            "user": self.user(),
            "is_admin": self.sees_everything(),
            "can_sign_in": self.policy.takes_passwords && self.user().is_none(),
        })
    }
}
