//! Help, completions and mistakes on the command line.

use crate::support::Sandbox;

/// The commands that `help` lists.
fn commands_in(help: &str) -> Vec<String> {
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    names
        .filter(|name| *name != "help")
        .map(String::from)
        .collect()
}

#[test]
fn every_command_has_an_example_in_its_help() {
    let sandbox = Sandbox::new();
    let mut commands = commands_in(&sandbox.ok("--help"));
    assert!(!commands.is_empty());
    while let Some(command) = commands.pop() {
        let help = sandbox.ok(&format!("{command} --help"));
        let examples = help.split_once("Example").map_or("", |(_, rest)| rest);
        assert!(examples.contains(&format!("quorate {command}")), "{help}");
        let inner = commands_in(&help).into_iter();
        commands.extend(inner.map(|name| format!("{command} {name}")));
    }
}

#[test]
fn completions_know_the_flags() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            sandbox
                .ok(&format!("completions {shell}"))
                .contains("keyspace")
        );
    }
}
