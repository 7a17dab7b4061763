//! The system's RocksDB, through its C API. It is loaded at run time, so that the other rows build
//! and run without it.
//!
//! The settings are those of its guide to basic tuning: a block cache that also holds indexes and
//! filters, Bloom filters of 10 bits, dynamic level sizes and background threads. Blocks have a
//! hash index, and compression is off, as the values are random.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::path::Path;
use std::{ptr, slice};

use libloading::Library;

use super::{CACHE_BYTES, CheckEntry, CheckValue, Durability, Key, Result, Store, Value};

type Handle = *mut c_void;
type ErrorPlace = *mut *mut c_char;

/// Declares the functions of `rocksdb/c.h` that are used, without their prefix.
macro_rules! api {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Api {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl Api {
            pub fn load() -> Result<Self> {
                // SAFETY: the types are those of the header, and the library is never unloaded.
                unsafe {
                    let library = Library::new("librocksdb.so").map_err(|error| {
                        format!("{error}; install RocksDB (apt-get install librocksdb-dev), or leave it out with --peers")
                    })?;
                    let library = Box::leak(Box::new(library));
                    Ok(Self { $($name: *library.get(concat!("rocksdb_", stringify!($name)))?,)* })
                }
            }
        }
    };
}

api! {
    options_create() -> Handle;
    options_set_create_if_missing(Handle, u8);
    options_set_compression(Handle, c_int);
    options_set_level_compaction_dynamic_level_bytes(Handle, u8);
    options_increase_parallelism(Handle, c_int);
    options_set_block_based_table_factory(Handle, Handle);
    block_based_options_create() -> Handle;
    block_based_options_set_block_cache(Handle, Handle);
    block_based_options_set_filter_policy(Handle, Handle);
    block_based_options_set_data_block_index_type(Handle, c_int);
    block_based_options_set_cache_index_and_filter_blocks(Handle, u8);
    block_based_options_set_pin_l0_filter_and_index_blocks_in_cache(Handle, u8);
    cache_create_lru(usize) -> Handle;
    filterpolicy_create_bloom_full(f64) -> Handle;
    readoptions_create() -> Handle;
    writeoptions_create() -> Handle;
    writeoptions_set_sync(Handle, u8);
    open(Handle, *const c_char, ErrorPlace) -> Handle;
    close(Handle);
    put(Handle, Handle, *const u8, usize, *const u8, usize, ErrorPlace);
    write(Handle, Handle, Handle, ErrorPlace);
    flush_wal(Handle, u8, ErrorPlace);
    writebatch_create() -> Handle;
    writebatch_put(Handle, *const u8, usize, *const u8, usize);
    writebatch_destroy(Handle);
    get_pinned(Handle, Handle, *const u8, usize, ErrorPlace) -> Handle;
    pinnableslice_value(Handle, *mut usize) -> *const u8;
    pinnableslice_destroy(Handle);
    create_iterator(Handle, Handle) -> Handle;
    iter_seek(Handle, *const u8, usize);
    iter_valid(Handle) -> u8;
    iter_next(Handle);
    iter_key(Handle, *mut usize) -> *const u8;
    iter_value(Handle, *mut usize) -> *const u8;
    iter_destroy(Handle);
}

/// Its few option objects are left to the end of the process.
pub struct RocksDb {
    api: Api,
    db: Handle,
    reading: Handle,
    writing: Handle,
}

// SAFETY: RocksDB allows calls on one database from many threads, and the options never change.
unsafe impl Sync for RocksDb {}

impl RocksDb {
    pub fn open(folder: &Path, durability: Durability) -> Result<Self> {
        let api = Api::load()?;
        let path = CString::new(folder.as_os_str().as_encoded_bytes())?;
        let threads = std::thread::available_parallelism()?.get().max(2) as c_int;
        // SAFETY: each handle comes from the call that creates its kind, and none is freed.
        unsafe {
            let table = (api.block_based_options_create)();
            (api.block_based_options_set_block_cache)(table, (api.cache_create_lru)(CACHE_BYTES));
            (api.block_based_options_set_filter_policy)(
                table,
                (api.filterpolicy_create_bloom_full)(10.0),
            );
            (api.block_based_options_set_data_block_index_type)(table, 1);
            (api.block_based_options_set_cache_index_and_filter_blocks)(table, 1);
            (api.block_based_options_set_pin_l0_filter_and_index_blocks_in_cache)(table, 1);
            let options = (api.options_create)();
            (api.options_set_create_if_missing)(options, 1);
            (api.options_set_compression)(options, 0);
            (api.options_set_level_compaction_dynamic_level_bytes)(options, 1);
            (api.options_increase_parallelism)(options, threads);
            (api.options_set_block_based_table_factory)(options, table);
            let (reading, writing) = ((api.readoptions_create)(), (api.writeoptions_create)());
            (api.writeoptions_set_sync)(writing, (durability == Durability::Synced).into());
            let db = checked(|error| (api.open)(options, path.as_ptr(), error))?;
            Ok(Self {
                api,
                db,
                reading,
                writing,
            })
        }
    }
}

// SAFETY, for all below: the handles live as long as `self`, pointers come with their lengths, and
// lent bytes are used only before their owner moves on or is destroyed.
impl Store for RocksDb {
    fn put(&self, key: &Key, value: &Value) -> Result {
        checked(|error| unsafe {
            (self.api.put)(
                self.db,
                self.writing,
                key.as_ptr(),
                key.len(),
                value.as_ptr(),
                value.len(),
                error,
            );
        })
    }

    fn put_batch(&self, entries: &[(Key, Value)]) -> Result {
        checked(|error| unsafe {
            let batch = (self.api.writebatch_create)();
            for (key, value) in entries {
                (self.api.writebatch_put)(
                    batch,
                    key.as_ptr(),
                    key.len(),
                    value.as_ptr(),
                    value.len(),
                );
            }
            (self.api.write)(self.db, self.writing, batch, error);
            (self.api.writebatch_destroy)(batch);
        })
    }

    fn sync(&self) -> Result {
        checked(|error| unsafe { (self.api.flush_wal)(self.db, 1, error) })
    }

    fn get(&self, key: &Key, check: CheckValue) -> Result {
        unsafe {
            let found = checked(|error| {
                (self.api.get_pinned)(self.db, self.reading, key.as_ptr(), key.len(), error)
            })?;
            if found.is_null() {
                return check(None);
            }
            let verdict = check(Some(lent(self.api.pinnableslice_value, found)));
            (self.api.pinnableslice_destroy)(found);
            verdict
        }
    }

    fn scan(&self, first: &Key, count: usize, check: CheckEntry) -> Result {
        unsafe {
            let iterator = (self.api.create_iterator)(self.db, self.reading);
            (self.api.iter_seek)(iterator, first.as_ptr(), first.len());
            let mut steps = (0..count).take_while(|_| (self.api.iter_valid)(iterator) != 0);
            let verdict = steps.try_for_each(|_| {
                check(
                    lent(self.api.iter_key, iterator),
                    lent(self.api.iter_value, iterator),
                )?;
                (self.api.iter_next)(iterator);
                Ok(())
            });
            (self.api.iter_destroy)(iterator);
            verdict
        }
    }
}

impl Drop for RocksDb {
    fn drop(&mut self) {
        // SAFETY: nothing uses the database after this.
        unsafe { (self.api.close)(self.db) }
    }
}

/// # Safety
/// `owner` must be valid for `read`, and stay unchanged while the bytes are used.
unsafe fn lent<'a>(
    read: unsafe extern "C" fn(Handle, *mut usize) -> *const u8,
    owner: Handle,
) -> &'a [u8] {
    let mut length = 0;
    unsafe {
        let start = read(owner, &mut length);
        slice::from_raw_parts(start, length)
    }
}

fn checked<T>(call: impl FnOnce(ErrorPlace) -> T) -> Result<T> {
    let mut error = ptr::null_mut();
    let result = call(&mut error);
    if error.is_null() {
        return Ok(result);
    }
    // SAFETY: RocksDB has put a C string there.
    Err(unsafe { CStr::from_ptr(error) }.to_string_lossy().into())
}
