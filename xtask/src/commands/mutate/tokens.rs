// SPDX-License-Identifier: MIT OR Apache-2.0

//! A source file as a flat list of tokens, each of which knows where it stands.
//!
//! Tokens reach into the bodies and arguments of macros, which a parser leaves unread.

use crate::Result;
use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::ops::Range;

/// A word, a literal, a bracket or one character of punctuation.
pub struct Token {
    pub text: String,
    pub bytes: Range<usize>,
    pub line: usize,
    /// The function that it is in, as `Type::name` or `name`. Empty outside any.
    pub function: String,
    /// The index of the innermost bracket that is open.
    pub bracket: Option<usize>,
}

/// The tokens of `source`, without comments and attributes.
pub fn tokenise(source: &str) -> Result<Vec<Token>> {
    let stream: TokenStream = source.parse().map_err(|error| format!("{error}"))?;
    let mut tokens = Vec::new();
    flatten(stream, &Scope::default(), &mut tokens);
    Ok(tokens)
}

#[derive(Clone, Default)]
struct Scope {
    /// `Type::` inside an `impl` or a `trait`.
    owner: String,
    function: String,
    bracket: Option<usize>,
}

fn flatten(stream: TokenStream, scope: &Scope, tokens: &mut Vec<Token>) {
    let token = |text: &str, span: proc_macro2::Span| Token {
        text: text.into(),
        bytes: span.byte_range(),
        line: span.start().line,
        function: scope.function.clone(),
        bracket: scope.bracket,
    };
    // What stands at this level since the last item or statement ended.
    let mut header: Vec<String> = Vec::new();
    for tree in stream {
        let TokenTree::Group(group) = tree else {
            let text = tree.to_string();
            tokens.push(token(&text, tree.span()));
            if text == ";" {
                header.clear();
            } else {
                header.push(text);
            }
            continue;
        };
        let mut inner = scope.clone();
        let (open, close) = match group.delimiter() {
            Delimiter::Bracket => {
                let marks: [&[String]; 2] = [&["#".into()], &["#".into(), "!".into()]];
                if let Some(mark) = marks.iter().find(|mark| header.ends_with(mark)) {
                    header.truncate(header.len() - mark.len());
                    tokens.truncate(tokens.len() - mark.len());
                    continue;
                }
                ("[", "]")
            }
            Delimiter::Brace => {
                inner.enter(&std::mem::take(&mut header));
                ("{", "}")
            }
            Delimiter::Parenthesis | Delimiter::None => ("(", ")"),
        };
        inner.bracket = Some(tokens.len());
        tokens.push(token(open, group.span_open()));
        flatten(group.stream(), &inner, tokens);
        tokens.push(token(close, group.span_close()));
        if open != "{" {
            header.push(close.into());
        }
    }
}

impl Scope {
    /// Moves into the braces that follow `header`.
    fn enter(&mut self, header: &[String]) {
        let Some(at) = header.iter().position(|it| matches!(&**it, "fn" | "impl" | "trait")) else {
            return;
        };
        match (&*header[at], header.get(at + 1)) {
            ("fn", Some(name)) if is_word(name) => self.function = format!("{}{name}", self.owner),
            ("fn", _) => {}
            _ => self.owner = format!("{}::", subject(&header[at + 1..])),
        }
    }
}

/// The type in the header of an `impl`, or the name in that of a `trait`.
fn subject(header: &[String]) -> &str {
    let (mut depth, mut subject) = (0, "");
    for (at, text) in header.iter().enumerate() {
        let beside = |mark: &str| at > 0 && header[at - 1] == mark;
        match &**text {
            "<" => depth += 1,
            ">" if !beside("-") => depth -= 1,
            _ if depth > 0 => {}
            "where" => break,
            ":" if !beside(":") && header.get(at + 1).is_none_or(|next| next != ":") => break,
            word if is_word(word) => subject = word,
            _ => {}
        }
    }
    subject
}

/// Whether a token is an identifier or a keyword.
pub fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_alphabetic() || first == '_')
}
