//! Any script of calls, disk faults and power cuts must agree with the model.
#![no_main]

#[path = "../../engine/tests/engine/model/mod.rs"]
mod model;

use quorate_engine::Config;
use quorate_engine::simulation::SimulatedDisk;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&settings, script)) = bytes.split_first() else {
        return;
    };
    let config = Config::new()
        .memtable_bytes(512 << (settings % 8))
        .cache_capacity(1 << (15 + settings / 8 % 4))
        .compression(settings >= 128);
    let disk = Some(SimulatedDisk::new());
    model::run(&model::Place { config, disk }, script);
});
