//! Reads one table, with lsm-tree's blocks but without its iterators, which halve a scan's speed.
//! The table's index and filter are loaded at their first use, and then kept.

use std::fs::File;
use std::hint::black_box;
use std::sync::{Arc, OnceLock};

use lsm_tree::table::block::decoder::ParsedItem;
use lsm_tree::table::block::{Block, BlockType};
use lsm_tree::table::data_block::DataBlockParsedItem;
use lsm_tree::table::filter::block::FilterBlock;
use lsm_tree::table::{BlockHandle, DataBlock, IndexBlock};
use lsm_tree::{CompressionType, DescriptorTable, GlobalTableId, SeqNo, Slice, Table};

use super::error::lsm_error;
use crate::Result;
use crate::rows::{Bytes, Cell, Row};

const CACHE_LINE_BYTES: usize = 64;

pub(super) struct Reader {
    table: Table,
    id: GlobalTableId,
    descriptors: Arc<DescriptorTable>,
    index: OnceLock<Index>,
    filter: OnceLock<FilterBlock>,
}

/// The last key and the place of each data block.
pub(super) struct Index {
    /// The first eight bytes of each last key, which decide most comparisons within few cache
    /// lines.
    abbreviated_keys: Vec<u64>,
    blocks: Vec<(Slice, BlockHandle)>,
}

/// The rows of one block, as offsets into it.
#[derive(Default)]
pub(super) struct BlockRows {
    bytes: Bytes,
    items: Vec<DataBlockParsedItem>,
}

impl Reader {
    pub(super) fn new(table: Table, tree: u64, descriptors: &Arc<DescriptorTable>) -> Arc<Self> {
        Arc::new(Self {
            id: (tree, table.id()).into(),
            table,
            descriptors: descriptors.clone(),
            index: OnceLock::new(),
            filter: OnceLock::new(),
        })
    }

    pub(super) fn first_key(&self) -> &[u8] {
        self.table.metadata.key_range.min()
    }

    pub(super) fn last_key(&self) -> &[u8] {
        self.table.metadata.key_range.max()
    }

    /// `None` if the table does not have the key; `Some(None)` for a tombstone.
    pub(super) fn get(&self, key: &[u8], hash: u64) -> Result<Option<Option<Cell>>> {
        if !self.may_contain(hash)? {
            return Ok(None);
        }
        let index = self.index()?;
        let Some(&(_, handle)) = index.blocks.get(index.find(key)) else {
            return Ok(None);
        };
        let item = self.data_block(handle)?.point_read(key, SeqNo::MAX);
        Ok(item.map(|item| (!item.is_tombstone()).then(|| Cell(item.value.into()))))
    }

    pub(super) fn index(&self) -> Result<&Index> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }
        let compression = self.table.metadata.index_block_compression;
        let block =
            IndexBlock::new(self.read(self.table.regions.tli, BlockType::Index, compression)?);
        let handles = block.iter().map(|item| item.materialize(block.as_slice()));
        let mut blocks = Vec::with_capacity(block.len());
        blocks.extend(handles.map(|handle| (handle.end_key().clone(), handle.into_inner())));
        let abbreviated_keys = blocks.iter().map(|(key, _)| abbreviated(key)).collect();
        Ok(self.index.get_or_init(|| Index {
            abbreviated_keys,
            blocks,
        }))
    }

    /// Replaces `rows` with those of the block with this number in the index.
    pub(super) fn load(&self, number: usize, rows: &mut BlockRows) -> Result<()> {
        let block = self.data_block(self.index()?.blocks[number].1)?;
        // Prefetch the block: parsing alone would miss one cache line after another.
        let lines = block.as_slice().iter().step_by(CACHE_LINE_BYTES);
        black_box(lines.fold(0, |sum, byte| sum ^ byte));
        rows.items.clear();
        rows.items.reserve(block.len());
        rows.items.extend(block.iter());
        rows.bytes = block.inner.data.into();
        Ok(())
    }

    fn may_contain(&self, hash: u64) -> Result<bool> {
        let filter = match (self.filter.get(), self.table.regions.filter) {
            (Some(filter), _) => filter,
            (None, Some(handle)) => {
                let block = self.read(handle, BlockType::Filter, CompressionType::None)?;
                self.filter.get_or_init(|| FilterBlock::new(block))
            }
            (None, None) => return Ok(true),
        };
        (filter.maybe_contains_hash(hash))
            .map_err(|error| lsm_error("read", &self.table.path, error))
    }

    fn data_block(&self, handle: BlockHandle) -> Result<DataBlock> {
        let cache = &self.table.cache;
        if let Some(block) = cache.get_block(self.id, handle.offset()) {
            return Ok(DataBlock::new(block));
        }
        let compression = self.table.metadata.data_block_compression;
        let block = self.read(handle, BlockType::Data, compression)?;
        cache.insert_block(self.id, handle.offset(), block.clone());
        Ok(DataBlock::new(block))
    }

    /// Reads a block from the file, and verifies its checksum.
    fn read(
        &self,
        handle: BlockHandle,
        kind: BlockType,
        compression: CompressionType,
    ) -> Result<Block> {
        let read = || {
            let file = match self.descriptors.access_for_table(&self.id) {
                Some(file) => file,
                None => {
                    let file = Arc::new(File::open(&*self.table.path)?);
                    self.descriptors.insert_for_table(self.id, file.clone());
                    file
                }
            };
            let block = Block::from_file(&file, handle, compression)?;
            let expected = (block.header.block_type == kind).then_some(block);
            expected.ok_or(lsm_tree::Error::InvalidHeader("block"))
        };
        read().map_err(|error| lsm_error("read", &self.table.path, error).at(*handle.offset()))
    }
}

impl Index {
    pub(super) fn len(&self) -> usize {
        self.blocks.len()
    }

    /// The number of the first block that has a key from `key` on, or else `len`.
    pub(super) fn find(&self, key: &[u8]) -> usize {
        let wanted = abbreviated(key);
        if self.abbreviated_keys.last() < Some(&wanted) {
            return self.len();
        }
        let from = self
            .abbreviated_keys
            .partition_point(|&abbreviated| abbreviated < wanted);
        if self.abbreviated_keys.get(from) != Some(&wanted) {
            return from;
        }
        let alike =
            self.abbreviated_keys[from..].partition_point(|&abbreviated| abbreviated == wanted);
        from + self.blocks[from..][..alike].partition_point(|(last, _)| **last < *key)
    }
}

impl BlockRows {
    /// How many rows come before `key`.
    pub(super) fn count_before(&self, key: &[u8]) -> usize {
        let before = |item: &DataBlockParsedItem| item.compare_key(key, &self.bytes).is_lt();
        match self.items.last().is_some_and(before) {
            true => self.items.len(),
            false if !self.items.first().is_some_and(before) => 0,
            false => self.items.partition_point(before),
        }
    }

    #[inline]
    pub(super) fn row(&self, number: usize) -> Row {
        let (item, bytes) = (&self.items[number], &*self.bytes);
        let shared = item
            .prefix
            .as_ref()
            .map_or(&[][..], |shared| &bytes[shared.0..shared.1]);
        let key = Bytes::fused(shared, &bytes[item.key.0..item.key.1]);
        (
            key,
            (item.value.as_ref()).map(|value| Cell(self.bytes.slice(value.0..value.1))),
        )
    }
}

fn abbreviated(key: &[u8]) -> u64 {
    let mut abbreviated = [0; 8];
    let length = key.len().min(abbreviated.len());
    abbreviated[..length].copy_from_slice(&key[..length]);
    u64::from_be_bytes(abbreviated)
}
