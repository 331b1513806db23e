version=0.12.6
codegen=src/execution/cranelift/codegen.rs

trim() {
    remove_table '.*dev-dependencies\.(colog|faer)'
    # These benchmarks need faer or LLVM.
    edit benches/evaluation.rs 's/^fn mat_vec_(faer|.*_setup)</#[cfg(any())] &/'
}

link() {
    depend_on_stage versions/133 lospre-cranelift-133
    edit $codegen '/for CraneliftModule<JITModule>/,$ { /"opt_level"/d; }'
    edit $codegen 's/CraneliftModule<JITModule>/CraneliftModule<lospre::OptimizingModule<JITModule>>/'
    edit $codegen 's/JITModule::new\(builder\)/lospre::OptimizingModule::new(&)?/'
}

measure() {
    probe_module $codegen
    probe_settings $codegen
    edit benches/evaluation.rs 's/bencher\.bench_local/probe::serve/'
    edit benches/pybamm_dfn.rs 's/bencher\.bench_local/probe::serve/'
}
