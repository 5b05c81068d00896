//! What the words of an `FT` command ask for.

use std::collections::BTreeMap;
use std::rc::Rc;

use nmdb_backend::Definition;
use nmdb_core::Core;
use nmdb_search::{Bytes, Error, Plan, Schema, Verb};
use nmdb_transport::{Level, Refusal, RefusalKind, Scope};

/// The admin command that asks a partition for its part.
pub const SHARE_COMMAND: &str = "search-share";
pub const INDEXES_MAX: usize = 256;
const NAME_BYTES_MAX: usize = 512;

/// The indexes that a bucket's clients have defined, by name.
pub type Schemas = BTreeMap<String, Rc<Schema>>;

#[derive(Clone)]
pub enum Order {
    /// With `None` the index is dropped.
    Define {
        name: String,
        schema: Option<Rc<Schema>>,
    },
    /// Deletes the keys of an index, which is then dropped.
    Empty {
        name: String,
        schema: Rc<Schema>,
    },
    List,
    Describe {
        name: String,
        schema: Rc<Schema>,
    },
    Explain {
        schema: Rc<Schema>,
        plan: Rc<Plan>,
    },
    Query {
        name: String,
        schema: Rc<Schema>,
        plan: Rc<Plan>,
    },
}

impl Order {
    pub fn schema(&self) -> Option<&Rc<Schema>> {
        match self {
            Self::Define { schema, .. } => schema.as_ref(),
            Self::List => None,
            Self::Empty { schema, .. } => Some(schema),
            Self::Describe { schema, .. } | Self::Explain { schema, .. } | Self::Query { schema, .. } => Some(schema),
        }
    }
}

pub fn malformed(message: impl std::fmt::Display) -> Refusal {
    Refusal::new(RefusalKind::Malformed, message.to_string())
}

/// Clients look for the words of one release of Redis or of another.
pub fn unknown_index(name: &str) -> Refusal {
    malformed(format_args!("Unknown index name '{name}': no such index"))
}

/// The cache evicts without a trace, so an index could not know what it still has.
pub fn require_stored(core: &Core, bucket: usize) -> Result<(), Refusal> {
    if core.bucket(bucket).settings().has_source {
        return Err(malformed("the index is from before the bucket had a table; drop it and create it again"));
    } else if core.bucket(bucket).level(Scope::Bucket) > Level::Cache {
        return Ok(());
    }
    Err(malformed("an index needs stored keys, and this bucket keeps them in the cache alone; raise its durability"))
}

/// The bucket whose table answers the schema's queries, if there is to be one.
pub fn table_of(core: &Core, schema: &Schema) -> Result<Option<usize>, Refusal> {
    let find = |name: &String| {
        let bucket = core.bucket_named(name).filter(|&bucket| core.bucket(bucket).settings().has_source);
        bucket
            .ok_or_else(|| malformed(format_args!("the index is on the table of the bucket {name:?}, which has none")))
    };
    schema.table.as_ref().map(find).transpose()
}

/// The indexes of all buckets, as the catalog has them.
pub struct Definitions {
    revision: u64,
    /// By bucket.
    schemas: Vec<Schemas>,
    mounts: Vec<Vec<(String, usize)>>,
}

impl Definitions {
    pub fn new(mounts: Vec<Vec<(String, usize)>>) -> Self {
        Self { revision: u64::MAX, schemas: vec![Schemas::new(); mounts.len()], mounts }
    }

    pub fn of(&self, bucket: usize) -> &Schemas {
        &self.schemas[bucket]
    }

    /// If so, no bucket has a tree or a mark either.
    #[inline]
    pub fn were_never_used(&self, core: &Core) -> bool {
        self.revision == 0 && core.buckets().iter().all(|it| it.keyspace(nmdb_backend::page::MARKS_NUMBER).is_none())
    }

    #[inline]
    pub fn follow(&mut self, core: &Core) {
        if std::mem::replace(&mut self.revision, core.revision(Definition::Index)) == self.revision {
            return;
        }
        for (schemas, bucket) in self.schemas.iter_mut().zip(core.buckets()) {
            let prefix = Definition::Index.note(bucket.name(), "");
            let read = |(note, json): (&str, _)| Some((note[prefix.len()..].into(), Rc::new(Schema::decode(json)?)));
            *schemas = core.catalog().notes(&prefix).filter_map(read).collect();
        }
    }

    /// The bucket whose table has all keys with these prefixes.
    fn table_with(&self, core: &Core, bucket: usize, prefixes: &[String]) -> nmdb_search::Result<Option<String>> {
        let mount =
            |prefix: &String| self.mounts[bucket].iter().find(|(own, _)| prefix.starts_with(own)).map(|it| it.1);
        let table = if core.bucket(bucket).settings().has_source { Some(bucket) } else { mount(&prefixes[0]) };
        let has_more = |prefix: &String| self.mounts[bucket].iter().any(|(own, _)| own.starts_with(prefix));
        if prefixes.iter().any(|it| mount(it) != mount(&prefixes[0]) || mount(it).is_none() && has_more(it)) {
            return Err(Error(
                "an index is on one table or on plain keys, and this would cover more; narrow its PREFIX".into(),
            ));
        }
        Ok(table.map(|bucket| core.bucket(bucket).name().into()))
    }

    /// The config may have changed since the index was made. It must not reach what the bucket's clients no longer can.
    fn require_same_table(&self, core: &Core, bucket: usize, schema: &Schema) -> Result<(), Refusal> {
        table_of(core, schema)?;
        if self.table_with(core, bucket, &schema.prefixes).is_ok_and(|table| table == schema.table) {
            return Ok(());
        }
        let change = if schema.table.is_none() { "had a table" } else { "stopped serving its table" };
        Err(malformed(format_args!("the index is from before the bucket {change}; drop it and create it again")))
    }

    /// `Ok(None)` says that the index is not among `schemas`.
    pub fn order(
        &self,
        core: &Core,
        bucket: usize,
        schemas: &Schemas,
        words: &[Bytes],
    ) -> Result<Option<Order>, Refusal> {
        let words: Vec<_> = words.iter().map(|word| &word.0[..]).collect();
        let command = String::from_utf8_lossy(words.first().copied().unwrap_or_default()).to_ascii_uppercase();
        let [_, name, rest @ ..] = &words[..] else {
            return if command == "FT._LIST" {
                Ok(Some(Order::List))
            } else {
                Err(malformed("an index must be named"))
            };
        };
        let name = str::from_utf8(name).ok().filter(|name| name.len() <= NAME_BYTES_MAX && !name.contains('\0'));
        let name = name.ok_or_else(|| malformed("an index's name is up to 512 bytes of UTF-8 text"))?.to_owned();
        let plan = |schema: &Schema, verb| Plan::parse(schema, verb, rest).map(Rc::new).map_err(malformed);
        let is_definition = command == "FT.CREATE" || command == "FT.DROPINDEX" && rest.iter().all(|it| it.is_empty());
        if let Some(schema) = schemas.get(&name).filter(|_| !is_definition) {
            self.require_same_table(core, bucket, schema)?;
        }
        Ok(Some(match (command.as_str(), schemas.get(&name).cloned()) {
            ("FT.CREATE", _) => {
                let schema = Schema::parse(rest, |it| self.table_with(core, bucket, it)).map_err(malformed)?;
                schema.table.is_none().then(|| require_stored(core, bucket)).transpose()?;
                Order::Define { name, schema: Some(Rc::new(schema)) }
            }
            ("FT.DROPINDEX", _) if is_definition => Order::Define { name, schema: None },
            ("FT.DROPINDEX", _) if !matches!(rest, [word] if word.eq_ignore_ascii_case(b"DD")) => {
                return Err(malformed("FT.DROPINDEX takes a name, and then DD or nothing"));
            }
            ("FT.DROPINDEX", Some(schema)) if schema.table.is_some() => {
                return Err(malformed("DD deletes no rows of a table; do that in SQL"));
            }
            ("FT.DROPINDEX", Some(schema)) => Order::Empty { name, schema },
            ("FT.DROPINDEX" | "FT.INFO" | "FT.EXPLAIN" | "FT.SEARCH" | "FT.AGGREGATE", None) => return Ok(None),
            ("FT.INFO", Some(schema)) => Order::Describe { name, schema },
            ("FT.EXPLAIN", Some(schema)) => Order::Explain { plan: plan(&schema, Verb::Search)?, schema },
            ("FT.SEARCH", Some(schema)) => Order::Query { name, plan: plan(&schema, Verb::Search)?, schema },
            ("FT.AGGREGATE", Some(schema)) => Order::Query { name, plan: plan(&schema, Verb::Aggregate)?, schema },
            _ => return Err(malformed(format_args!("{command:.64} is no command for indexes"))),
        }))
    }
}
