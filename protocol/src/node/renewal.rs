//! Getting a renewed certificate to a running member. It takes that member alone, and no vote.

use quorate_engine::{Error, ErrorKind, Result};

use super::{GetStatus, Renew};
use crate::identity::Chain;
use crate::ids::NodeId;
use crate::runtime::{Link, Refusal};

/// Returns once the member is using the certificate, which it stores first.
pub async fn deliver_certificate(link: &Link, node: NodeId, chain: &Chain) -> Result<()> {
    let ends = link.credential().root.verify(chain)?.not_after;
    let operation = link.cluster_operation();
    loop {
        let mut fanout = operation.fanout();
        fanout.send(node, Renew(chain.clone()));
        match fanout.next_answer().await {
            Some((_, Ok(()))) => {
                let status = operation.call(node, GetStatus).await;
                if status.is_ok_and(|status| status.certificate_ends == ends) {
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
