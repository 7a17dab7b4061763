//! Turns JSON objects into records: one a line, indented, or in one array. The first object settles
//! which fields are the key and the value. Numbers keep every digit, as no value is re-encoded.

use std::io::Read;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::de::IgnoredAny;

use super::text::Text;
use super::{Options, Problem, Record, columns, quote};

pub(crate) struct Objects {
    options: Options,
    shape: Option<Shape>,
    /// The line of the `[` that is still open.
    array_line: Option<u64>,
}

enum Shape {
    /// What `export` writes.
    Export,
    Fields {
        key: String,
        value: Option<String>,
    },
}

/// A valid JSON object without the spaces between its tokens.
struct Object {
    text: String,
    /// Where each top-level `:` and `,` is, after the `{` and before the `}`.
    marks: Vec<usize>,
}

impl Objects {
    pub(crate) fn new(options: &Options) -> Self {
        Self {
            options: options.clone(),
            shape: None,
            array_line: None,
        }
    }

    pub(crate) fn read(
        &mut self,
        text: &mut Text<impl Read>,
        notes: &mut Vec<String>,
    ) -> Result<Option<Record>, Problem> {
        if !self.find_object(text)? {
            return Ok(None);
        }
        let line = text.line();
        let object = Object::read(text, self.options.record_limit_bytes)?;
        let (key, value) = self
            .record(&object, notes)
            .map_err(|cause| Problem::at(line, cause))?;
        Ok(Some(Record { line, key, value }))
    }

    /// Moves to the next `{`, if there is one.
    fn find_object(&mut self, text: &mut Text<impl Read>) -> Result<bool, Problem> {
        loop {
            match (text.peek()?, self.array_line) {
                (Some(b'{'), _) => return Ok(true),
                (None, None) => return Ok(false),
                (None, Some(line)) => {
                    return Err(Problem::at(
                        line,
                        "this array is never closed; the file may be cut short",
                    ));
                }
                (Some(b'['), None) => self.array_line = Some(text.line()),
                (Some(b']'), Some(_)) => self.array_line = None,
                (Some(b' ' | b'\t' | b'\r' | b'\n' | b','), _) => {}
                _ => {
                    return Err(Problem::at(
                        text.line(),
                        "expected a JSON object, which starts with {",
                    ));
                }
            }
            text.take()?;
        }
    }

    fn record(
        &mut self,
        object: &Object,
        notes: &mut Vec<String>,
    ) -> Result<(Vec<u8>, Vec<u8>), String> {
        let (names, values) = object.fields()?;
        let shape = match &mut self.shape {
            Some(shape) => shape,
            unknown => unknown.insert(Shape::of(&names, &self.options, notes)?),
        };
        let (key, value) = match shape {
            Shape::Export => {
                let Some((key, value)) = export_fields(&names) else {
                    return Err(
                        "expected just \"key\" and \"value\", as in the first object".into(),
                    );
                };
                (key, Some(value))
            }
            Shape::Fields { key, value } => {
                let find = |name: &str| find_field(name, &names);
                (find(key)?, value.as_deref().map(find).transpose()?)
            }
        };
        if values[key] == "null" {
            return Err(format!("the key, {}, is null", quote(&names[key])));
        }
        let bytes = |index: usize| {
            let text = content(values[index])?;
            match shape {
                Shape::Export if names[index].ends_with("_base64") => {
                    let name = &names[index];
                    let is_string = values[index].starts_with('"');
                    let decoded = BASE64.decode(text).ok().filter(|_| is_string);
                    decoded.ok_or_else(|| format!("\"{name}\" is not valid Base64"))
                }
                _ => Ok(text.into_bytes()),
            }
        };
        let whole = || Ok(object.text.clone().into_bytes());
        Ok((bytes(key)?, value.map_or_else(whole, bytes)?))
    }
}

impl Shape {
    fn of(names: &[String], options: &Options, notes: &mut Vec<String>) -> Result<Self, String> {
        if options.key.is_none() && options.value.is_none() && export_fields(names).is_some() {
            return Ok(Self::Export);
        }
        let first = names.first().ok_or("this object is empty")?;
        let name = |wanted: &String| columns::find(wanted, names).map(|index| names[index].clone());
        if options.key.is_none() {
            notes.push(format!(
                "took the keys from the field {}; --key chooses another",
                quote(first)
            ));
        }
        Ok(Self::Fields {
            key: options
                .key
                .as_ref()
                .map_or_else(|| Ok(first.clone()), name)?,
            value: options.value.as_ref().map(name).transpose()?,
        })
    }
}

/// Finds a field by name alone: fields have no fixed order, so a number means nothing past the first object.
fn find_field(name: &str, names: &[String]) -> Result<usize, String> {
    if !names.iter().any(|other| columns::same_name(other, name)) {
        return Err(format!("this object has no field {}", quote(name)));
    }
    columns::find(name, names)
}

/// The places of the key and the value, if these are the fields of an exported record.
fn export_fields(names: &[String]) -> Option<(usize, usize)> {
    let is = |name: &str, wanted| {
        name.strip_suffix("_base64")
            .unwrap_or(name)
            .eq_ignore_ascii_case(wanted)
    };
    match names {
        [first, second] if is(first, "key") && is(second, "value") => Some((0, 1)),
        [first, second] if is(first, "value") && is(second, "key") => Some((1, 0)),
        _ => None,
    }
}

/// What a JSON string holds, or any other JSON value as it is written.
fn content(json: &str) -> Result<String, String> {
    if !json.starts_with('"') {
        return Ok(json.to_owned());
    }
    serde_json::from_str(json).map_err(|error| invalid(&error))
}

fn invalid(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or(&message);
    format!("this is not valid JSON: {cause}")
}

impl Object {
    /// Finds the end of the object that starts here, and has `serde_json` validate it.
    fn read(text: &mut Text<impl Read>, limit_bytes: usize) -> Result<Self, Problem> {
        let line = text.line();
        let (mut written, mut compact, mut marks) = (Vec::new(), Vec::new(), vec![0]);
        let (mut depth, mut in_string, mut escaped) = (0_usize, false, false);
        while let Some(byte) = text.take()? {
            if written.len() == limit_bytes {
                let cause = format!("this object is longer than the limit of {limit_bytes} bytes");
                return Err(Problem::at(line, cause));
            }
            written.push(byte);
            match (in_string, byte) {
                // Without these two checks, a truncated line would swallow the rest of the file.
                (true, b'\n' | b'\r') => {
                    return Err(Problem::at(line, "a string in this object is never closed"));
                }
                (false, b'{')
                    if depth > 0 && !matches!(compact.last(), Some(b':' | b',' | b'[')) =>
                {
                    return Err(Problem::at(line, "this object is never closed"));
                }
                (true, _) if escaped => escaped = false,
                (true, b'\\') => escaped = true,
                (_, b'"') => in_string = !in_string,
                (false, b' ' | b'\t' | b'\n' | b'\r') => continue,
                (false, b'{' | b'[') => depth += 1,
                (false, b'}' | b']') => depth -= 1,
                (false, b':' | b',') if depth == 1 => marks.push(compact.len()),
                _ => {}
            }
            compact.push(byte);
            if depth == 0 {
                break;
            }
        }
        if let Err(error) = serde_json::from_slice::<IgnoredAny>(&written) {
            let lines_down = if error.is_eof() {
                0
            } else {
                error.line().saturating_sub(1)
            };
            return Err(Problem::at(line + lines_down as u64, invalid(&error)));
        }
        marks.push(compact.len() - 1);
        let text = String::from_utf8(compact).expect("valid text, cut at ASCII bytes");
        Ok(Self { text, marks })
    }

    /// The names of the fields, and their values as JSON.
    fn fields(&self) -> Result<(Vec<String>, Vec<&str>), String> {
        let between = |start: usize, end: usize| &self.text[start + 1..end];
        let field = |marks: &[usize]| {
            Ok((
                content(between(marks[0], marks[1]))?,
                between(marks[1], marks[2]),
            ))
        };
        self.marks.windows(3).step_by(2).map(field).collect()
    }
}
