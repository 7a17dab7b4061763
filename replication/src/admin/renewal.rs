//! Getting a renewed certificate to a running member. It takes that member alone, and no vote.

use quorate_engine::{Error, ErrorKind, Result};

use crate::identity::Chain;
use crate::ids::NodeId;
use crate::node::{NodeRequest, NodeStatus};
use crate::protocol::{Link, Refusal, Service};

/// Returns once the member is using the certificate, which it stores first.
pub async fn deliver_certificate(link: &Link, node: NodeId, chain: &Chain) -> Result<()> {
    let ends = link.credential().root.verify(chain)?.not_after;
    let operation = link.cluster_operation();
    loop {
        let mut offer = operation.round::<()>(Service::Node);
        offer.ask(node, &NodeRequest::Renew(chain.clone()));
        match offer.next_answer().await {
            Some((_, Ok(()))) => {
                let mut check = operation.round::<NodeStatus>(Service::Node);
                check.ask(node, &NodeRequest::Status);
                if check
                    .next()
                    .await
                    .is_some_and(|(_, status)| status.certificate_ends == ends)
                {
                    return Ok(());
                }
            }
            Some((_, Err(Refusal::NotPermitted(why)))) => {
                return Err(Error::new(ErrorKind::NotPermitted, why));
            }
            Some((_, Err(Refusal::Invalid(why)))) => return Err(Error::invalid(why)),
            Some((_, Err(Refusal::Unreachable(why)))) => {
                let name = operation.catalog().name_of(node);
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    format!("could not reach {name} ({why})"),
                ));
            }
            _ => {}
        }
        operation.retry().await?;
    }
}
