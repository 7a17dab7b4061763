//! The form of an address at which a node listens or is reached.

use quorate_engine::{Error, Result};

/// Checks the form `host:port`. The host is looked up only when someone connects.
pub fn check_address(address: &str) -> Result<()> {
    let is_host = |host: &str| match host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'))
    {
        Some(inside) => inside.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            let plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            (1..=253).contains(&host.len()) && host.bytes().all(plain)
        }
    };
    let is_port =
        |port: &str| !port.starts_with('+') && port.parse::<u16>().is_ok_and(|port| port > 0);
    match address.rsplit_once(':') {
        Some((host, port)) if is_host(host) && is_port(port) => Ok(()),
        _ => Err(Error::invalid(format!(
            "{address:?} is not an address: write a host and a port, as in db1.example.com:7400, \
             192.0.2.1:7400 or [2001:db8::1]:7400"
        ))),
    }
}
