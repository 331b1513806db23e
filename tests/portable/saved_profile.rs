//! A profile that release 0.1.0 saved on Cranelift 0.135. Never write it anew.

use crate::support::{SPEED, host, remainders};
use cranelift_codegen::Context;
use lospre::{Options, Profile, Stage};

#[test]
fn a_released_profile_loads_and_fits_its_function() {
    let profile = Profile::from_bytes(include_bytes!("remainders-0.1.0.profile")).unwrap();
    let func = remainders();
    let header = func.layout.blocks().nth(1).unwrap();
    assert_eq!(profile.block_count(header), Some(3000));
    assert_eq!(profile.edge_count(header, 0), Some(2997));

    let mut stage = Stage::new(host(SPEED)).unwrap();
    let mut saving = |options| {
        let report = stage.optimize(&mut Context::for_function(func.clone()), &options);
        report.unwrap().estimated_saving
    };
    // It counts 1,000 trips for each call, which is far more than the stage would guess.
    assert!(saving(Options::default().with_profile(profile)) > 10.0 * saving(Options::default()));
}
