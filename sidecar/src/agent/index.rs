//! The requests that find one cache's objects, in a SQLite file. Only its page cache is in memory.
//!
//! It is no format: a file that cannot be used is made again. An entry whose object is gone costs one look.

use std::{cmp::Ordering, path::Path};

use hitlane_routing::Millis;
use hitlane_routing::fill::note::{Entry, Stored};
use hitlane_routing::fill::{Blob, RequestHead};
use rusqlite::{Connection, OptionalExtension, Params, Result, params};

/// The most entries. Those that the cache has used longest ago make room.
pub(super) const MAX_ENTRIES: u64 = 2_000_000;

/// In pages of 4 KiB: 1 GiB in a file, and 32 MiB where there can be none.
const MAX_PAGES: u32 = 1 << 18;
const MAX_PAGES_IN_MEMORY: u32 = 1 << 13;

/// Hashes and times are kept as their bits. `used` is by clients on any member, and `touched` by this cache.
/// `given` stands for the receivers that have had the entry. See also `folder.rs`, `errors.rs` and `rewritten.rs`.
const SCHEMA: &str = "
    PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
    PRAGMA cache_size = -8192; PRAGMA journal_size_limit = 16777216; PRAGMA temp_store = MEMORY;
    CREATE TABLE IF NOT EXISTS entries (slot, head, id, part, stamp, used, touched, expires, given,
        content, class, sides, request, UNIQUE (slot, head, id));
    CREATE INDEX IF NOT EXISTS by_use ON entries (used);
    CREATE INDEX IF NOT EXISTS by_touch ON entries (touched);
    CREATE TABLE IF NOT EXISTS files (name PRIMARY KEY, subject, stamp, scan, stem, rest, tags) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS by_subject ON files (subject);
    CREATE INDEX IF NOT EXISTS by_stem ON files (stem, rest);
    CREATE TABLE IF NOT EXISTS errors (request PRIMARY KEY, slot, used) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS by_slot ON errors (slot);
    CREATE TABLE IF NOT EXISTS rewritten (request PRIMARY KEY, slot, is_held) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS rewritten_by_slot ON rewritten (slot);";

pub(super) struct Index(pub(super) Connection);

#[derive(Clone)]
pub(super) struct Row {
    pub(super) number: i64,
    pub(super) entry: Entry,
    /// See [`Stored::id`]. It is 0 if Varnish has not said, and for nginx.
    pub(super) id: u64,
    pub(super) stamp: Millis,
    pub(super) used: Millis,
    pub(super) given: i64,
}

impl Index {
    /// An index that is damaged, or of another release, starts empty. With no room for one, it is in memory.
    pub(super) fn open(path: Option<&Path>) -> Result<Self> {
        let on_disk = |path: &Path| {
            path.parent().map(std::fs::create_dir_all);
            Self::prepare(Connection::open(path)?, MAX_PAGES).or_else(|_| {
                for file in [path.into(), path.with_extension("sqlite-wal")] {
                    std::fs::remove_file(file).ok();
                }
                Self::prepare(Connection::open(path)?, MAX_PAGES)
            })
        };
        let opened = path.map(on_disk).transpose().inspect_err(|error| {
            tracing::warn!(%error, ?path, "cannot keep the index on disk, so it holds at most 32 MiB");
        });
        (opened.ok().flatten()).map_or_else(
            || Self::prepare(Connection::open_in_memory()?, MAX_PAGES_IN_MEMORY),
            Ok,
        )
    }

    fn prepare(db: Connection, pages: u32) -> Result<Self> {
        db.busy_timeout(std::time::Duration::ZERO)?;
        db.execute_batch(&format!("{SCHEMA} PRAGMA max_page_count = {pages};"))?;
        db.set_prepared_statement_cache_capacity(32);
        let index = Self(db);
        index.latest(1)?;
        Ok(index)
    }

    pub(super) fn run(&self, sql: &str, values: impl Params) -> Result<usize> {
        self.0.prepare_cached(sql)?.execute(values)
    }

    /// The first column of each row.
    pub(super) fn column<T: rusqlite::types::FromSql>(
        &self,
        sql: &str,
        values: impl Params,
    ) -> Result<Vec<T>> {
        let mut query = self.0.prepare_cached(sql)?;
        query.query_map(values, |row| row.get(0))?.collect()
    }

    fn rows(&self, condition: &str, values: impl Params) -> Result<Vec<Row>> {
        let columns = "rowid, request, content, class, sides, id, stamp, used, given";
        let mut query =
            (self.0).prepare_cached(&format!("SELECT {columns} FROM entries {condition}"))?;
        let rows = query.query_map(values, |row| {
            let bits = |column: usize| row.get(column).map(i64::cast_unsigned);
            Ok(Row {
                number: row.get(0)?,
                entry: Entry {
                    request: RequestHead(Blob(row.get(1)?)),
                    content: bits(2)?,
                    class: row.get(3)?,
                    sides: row.get(4)?,
                },
                id: bits(5)?,
                stamp: bits(6)?,
                used: bits(7)?,
                given: row.get(8)?,
            })
        });
        rows?.collect()
    }

    /// Takes in that the cache holds an object. Says how its stamp compares with the one that was known.
    pub(super) fn put(
        &self,
        entry: &Entry,
        stored: Option<Stored>,
        used: Millis,
        now: Millis,
    ) -> Result<Ordering> {
        let request = &entry.request;
        let [slot, head, part] =
            [request.url().slot(), request.id(), request.part()].map(u64::cast_signed);
        let known =
            "SELECT id, stamp FROM entries WHERE slot = ? AND part = ? AND (id = ?3 OR ?3 IS NULL)
            ORDER BY head = ? DESC, stamp DESC LIMIT 1";
        let given_id = stored.map(|it| it.id as i64);
        let known: Option<(i64, i64)> = (self.0.prepare_cached(known)?)
            .query_row(params![slot, part, given_id, head], |row| row.try_into())
            .optional()?;
        // A hit says nothing of its object, which is most likely the one that is known.
        let (id, stamp) =
            (stored.map(|it| (it.id as i64, it.stamp as i64)).or(known)).unwrap_or_default();
        let expires = stored.map(|it| {
            it.lasts.map_or(i64::MAX, |lasts| {
                now.saturating_add(lasts).min(1 << 62) as i64
            })
        });
        if id != 0 && known.is_none() {
            let sql = "DELETE FROM entries WHERE slot = ? AND part = ? AND id = 0";
            self.run(sql, [slot, part])?;
        }
        self.run(
            "INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, coalesce(?8, 1 << 62), 0, ?9, ?10, ?11, ?12)
             ON CONFLICT DO UPDATE SET used = max(used, ?6), touched = ?7, given = 0, content = ?9, sides = sides | ?11,
                expires = iif(?5 >= stamp, coalesce(?8, 1 << 62), expires), stamp = max(stamp, ?5)",
            params![slot, head, id, part, stamp, used as i64, now as i64, expires, entry.content as i64, entry.class, entry.sides, &*request.0],
        )?;
        Ok(known.map_or(Ordering::Greater, |known| stamp.cmp(&known.1)))
    }

    /// Those with a [`hitlane_routing::fill::Url::slot`] in this range.
    pub(super) fn at(&self, first: u64, last: u64, most: u32) -> Result<Vec<Row>> {
        let values = [first as i64, last as i64, most.into()];
        self.rows("WHERE slot BETWEEN ? AND ? LIMIT ?", values)
    }

    /// Those that clients have used last.
    pub(super) fn latest(&self, most: u32) -> Result<Vec<Row>> {
        self.after(None, most, 0)
    }

    /// The next in that order that have not expired.
    pub(super) fn after(&self, last: Option<&Row>, most: u32, now: Millis) -> Result<Vec<Row>> {
        let (used, number) = last.map_or((i64::MAX, 0), |it| (it.used as i64, it.number));
        let condition =
            "WHERE (used, rowid) < (?, ?) AND expires > ? ORDER BY used DESC, rowid DESC LIMIT ?";
        self.rows(condition, [used, number, now as i64, most.into()])
    }

    /// Of those that clients have `used` since then, the next that the cache will evict. It has been
    /// `emptied` of any before.
    pub(super) fn next_to_go(
        &self,
        used: Millis,
        emptied: Millis,
        most: usize,
        now: Millis,
    ) -> Result<Vec<Row>> {
        let condition = "INDEXED BY by_touch WHERE touched >= ? AND used >= ? AND expires > ? ORDER BY touched LIMIT ?";
        self.rows(
            condition,
            [used.max(emptied), used, now, most as u64].map(u64::cast_signed),
        )
    }

    /// Keeps an object out of [`Self::next_to_go`] until it is put again.
    pub(super) fn doubt(&self, entry: &Entry) -> Result<()> {
        let place = [entry.request.url().slot(), entry.request.part()];
        let sql = "UPDATE entries SET touched = 0 WHERE slot = ? AND part = ?";
        self.run(sql, place.map(u64::cast_signed)).map(drop)
    }

    /// Removes an entry, unless it has had a newer object since.
    pub(super) fn remove(&self, row: &Row) -> Result<()> {
        let sql = "DELETE FROM entries WHERE rowid = ? AND stamp = ?";
        self.run(sql, [row.number, row.stamp as i64]).map(drop)
    }

    pub(super) fn set_given(&self, row: &Row, given: i64) -> Result<()> {
        let sql = "UPDATE entries SET given = ? WHERE rowid = ? AND stamp = ?";
        self.run(sql, [given, row.number, row.stamp as i64])
            .map(drop)
    }

    pub(super) fn count(&self, table: &str) -> Result<u64> {
        let counts = self.column::<i64>(&format!("SELECT count(*) FROM {table}"), [])?;
        Ok(counts.iter().sum::<i64>() as u64)
    }

    /// Removes what has expired, and then all but so many. It does a part of that, and says whether more is left.
    pub(super) fn trim(&self, most: u64, now: Millis) -> Result<bool> {
        const AT_ONCE: u64 = 20_000;
        let remove = |which: &str, value: u64, count: u64| {
            let sql = format!(
                "DELETE FROM entries WHERE rowid IN (SELECT rowid FROM entries {which} LIMIT ?)"
            );
            Ok::<_, rusqlite::Error>(
                self.run(&sql, [value as i64, count as i64])? as u64 == AT_ONCE,
            )
        };
        Ok(remove("WHERE expires < ?", now, AT_ONCE)?
            || remove(
                "WHERE touched >= ? ORDER BY touched",
                0,
                self.count("entries")?.saturating_sub(most).min(AT_ONCE),
            )?)
    }
}
