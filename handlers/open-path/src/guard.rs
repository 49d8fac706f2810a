//! Judging the requests that other handlers perform by themselves, perhaps before this one has been asked.

use std::pin::Pin;
use std::sync::Arc;

use sbx_core::{Call, Result};
use sbx_handler_broker::{Request, RequestGuard};

use crate::OpenPath;

/// A copy of the handler that has only its rules.
struct Guard(OpenPath);

impl OpenPath {
    pub(crate) fn guard(&self) -> Arc<Box<dyn RequestGuard>> {
        Arc::new(Box::new(Guard(Self {
            writable: self.writable.clone(),
            denied: self.denied.clone(),
            has_own_root: self.has_own_root,
            ..Self::default()
        })))
    }
}

impl RequestGuard for Guard {
    fn check<'a>(
        &'a self,
        call: &'a Call,
        request: &'a Request,
    ) -> Pin<Box<dyn Future<Output = Result<()>> + Send + 'a>> {
        Box::pin(async move {
            self.0.refuse_unwritable(call, request)?;
            self.0.refuse_denied(call, request).await
        })
    }
}
