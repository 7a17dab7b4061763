//! The processes of one cluster. They end when this is dropped.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};

use crate::{Result, machine};

#[derive(Default)]
pub struct Processes(Vec<(Command, Child)>);

impl Processes {
    pub fn spawn(&mut self, mut command: Command) -> Result {
        let child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()?;
        self.0.push((command, child));
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// SIGKILL.
    pub fn kill(&mut self, index: usize) -> Result {
        let (_, child) = &mut self.0[index];
        child.kill()?;
        child.wait()?;
        Ok(())
    }

    pub fn restart(&mut self, index: usize) -> Result {
        let (command, child) = &mut self.0[index];
        *child = command.spawn()?;
        Ok(())
    }

    /// That of the process that took the most.
    pub fn peak_memory_mib(&self) -> Result<f64> {
        self.0.iter().try_fold(0.0, |most: f64, (_, child)| {
            Ok(most.max(machine::peak_memory_mib(child.id())?))
        })
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        for index in 0..self.count() {
            let _ = self.kill(index);
        }
    }
}

/// Their ports are below those of outgoing connections, which could take a killed node's.
pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let ports = rand::random_range(10_000..30_000)..32_000;
    let listeners = ports.filter_map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok());
    let addresses: Vec<_> = listeners
        .filter_map(|listener| listener.local_addr().ok())
        .take(count)
        .collect();
    if addresses.len() < count {
        return Err("too few ports are free".into());
    }
    Ok(addresses)
}
