//! Ties each request to its service and to the type of its reply, on both ends.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Service;
use crate::ids::KeyspaceId;

/// What one service decodes. It is the body of an [`Envelope`](super::Envelope).
pub trait Message: Serialize {
    /// The service that decodes it.
    const SERVICE: Service;
}

/// One kind of request. `requests!` implements this for each variant of an enum.
pub trait Request {
    /// The enum of which it is a variant.
    type Message;
    /// What a node answers.
    type Reply: Serialize + DeserializeOwned;

    /// Wraps it in its variant.
    fn into_message(self) -> Self::Message;
}

/// A request, or an enum of requests, with the keyspace that it is about.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InKeyspace<Q> {
    /// The keyspace whose replica is to serve it.
    pub keyspace: KeyspaceId,
    /// What is asked of that replica.
    pub request: Q,
}

impl<Q: Request> Request for InKeyspace<Q> {
    type Message = InKeyspace<Q::Message>;
    type Reply = Q::Reply;

    fn into_message(self) -> Self::Message {
        InKeyspace {
            keyspace: self.keyspace,
            request: self.request.into_message(),
        }
    }
}

/// Declares an enum of requests, as `Variant(Type) -> Reply`. A variant with no `-> Reply` is a
/// one-way message or a nested enum, and gets no [`Request`] impl.
///
/// Variants are encoded by position, so a new one goes last.
macro_rules! requests {
    (
        $(#[$meta:meta])*
        $visibility:vis enum $name:ident {
            $($(#[$doc:meta])* $variant:ident($request:ty) $(-> $reply:ty)?,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
        $visibility enum $name {
            $(
                $(#[$doc])*
                $(#[doc = concat!("Answered by `", stringify!($reply), "`.")])?
                $variant($request),
            )*
        }

        $($crate::runtime::requests!(@pair $name $variant $request $(, $reply)?);)*
    };
    (@pair $name:ident $variant:ident $request:ty) => {};
    (@pair $name:ident $variant:ident $request:ty, $reply:ty) => {
        impl $crate::runtime::Request for $request {
            type Message = $name;
            type Reply = $reply;

            fn into_message(self) -> $name {
                $name::$variant(self)
            }
        }
    };
}

pub(crate) use requests;
