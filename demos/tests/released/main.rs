//! Files that an earlier release wrote still load.

use std::process::Command;

#[test]
fn a_profile_saved_by_release_0_1_0_loads() {
    let output = Command::new(env!("CARGO_BIN_EXE_lospre"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released"))
        .args(["run", "totals.toy", "--load-profile", "totals.profile"])
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim_end(), "78720");
}
