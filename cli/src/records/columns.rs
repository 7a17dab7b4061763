//! Finds the column that `--key` or `--value` names.

use super::quote;

/// By exact name, else by name whatever its letter case and word breaks, else by number from 1.
pub(crate) fn find(wanted: &str, names: &[impl AsRef<str>]) -> Result<usize, String> {
    let positions = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
        (0..names.len())
            .filter(|&index| matches(names[index].as_ref()))
            .collect()
    };
    let mut found = positions(&|name| name == wanted);
    if found.is_empty() {
        found = positions(&|name| same_name(name, wanted));
    }
    match (&found[..], wanted.parse::<usize>()) {
        (&[index], _) => Ok(index),
        (&[first, second, ..], _) => Err(format!(
            "columns {} and {} are both called {}; choose one by its number",
            first + 1,
            second + 1,
            quote(wanted),
        )),
        (_, Ok(number)) if (1..=names.len()).contains(&number) => Ok(number - 1),
        _ => {
            let shown: Vec<_> = names
                .iter()
                .take(20)
                .map(|name| quote(name.as_ref()))
                .collect();
            let more = if shown.len() < names.len() {
                ", …"
            } else {
                ""
            };
            Err(format!(
                "there is no column {}, only {}{more}",
                quote(wanted),
                shown.join(", ")
            ))
        }
    }
}

/// `user_id`, `User ID` and `userId` are one name.
pub(crate) fn same_name(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let is_break = |letter: char| letter.is_whitespace() || matches!(letter, '_' | '-');
        name.chars()
            .filter(move |&letter| !is_break(letter))
            .flat_map(char::to_lowercase)
    }
    letters(one).eq(letters(other))
}
