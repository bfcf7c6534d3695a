//! A parsed query, and what its words tell of the data that it needs.

use anyhow::{Result, bail};
use sqlparser::ast::{self, Query};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};

const MAX_TOKENS: usize = 2000;

pub struct Statement {
    pub query: Query,
    words: Vec<String>,
    takes_all_columns: bool,
}

impl Statement {
    pub fn new(sql: &str) -> Result<Statement> {
        let mut tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location()?;
        tokens.retain(|it| !matches!(it.token, Token::Whitespace(_)));
        if tokens.len() > MAX_TOKENS {
            bail!("it has more than {MAX_TOKENS} words and signs; split it up");
        }
        let mut words = Vec::new();
        for token in &mut tokens {
            if let Token::Word(word) = &mut token.token {
                if word.quote_style.is_none() {
                    word.value.make_ascii_lowercase();
                }
                // As a keyword, it would be in capitals in the name of its column.
                if word.keyword == Keyword::SUBSTR {
                    word.keyword = Keyword::NoKeyword;
                }
                words.push(word.value.clone());
            }
        }
        let is_wildcard = |pair: &[_]| pair[1] == Token::Mul && pair[0] != Token::LParen;
        let takes_all_columns = tokens.windows(2).any(is_wildcard);
        let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens);
        match <[_; 1]>::try_from(parser.parse_statements()?) {
            Ok([ast::Statement::Query(query)]) => {
                Ok(Statement { query: *query, words, takes_all_columns })
            }
            _ => bail!("it must be one SELECT statement"),
        }
    }

    pub fn names(&self, name: &str) -> bool {
        self.words.iter().any(|word| word == name)
    }

    pub fn may_read(&self, column: &str) -> bool {
        self.takes_all_columns || self.names(column)
    }
}
