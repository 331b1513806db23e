version=0.13.0
codegen=src/codegen/mod.rs

trim() {
    edit Cargo.toml 's/^\[dev-dependencies\.criterion\]$/&\ndefault-features = false/'
}

link() {
    depend_on_stage versions/136 lospre-cranelift-136
    edit $codegen '/"opt_level"/d'
    edit $codegen 's/ inner: JITModule/ inner: lospre::OptimizingModule<JITModule>/'
    edit $codegen 's/JITModule::new\(builder\)/lospre::OptimizingModule::new(&).unwrap()/'
    edit $codegen 's/self\.inner,$/self.inner.into_inner(),/'
}

measure() {
    depend 'cranelift-module = "0.136"'
    probe_module $codegen
    probe_settings $codegen
    for benchmark in fibonacci.rs primes.rs script_bench_rs/main.rs; do
        edit benches/$benchmark 's/b\.iter\(/probe::serve(/'
    done
    edit benches/insertion_sort.rs 's/b\.iter_batched/probe::serve_batched/; /BatchSize::/d'
    # Every process must sort the same random strings.
    remove_table 'dev-dependencies\.rand'
    depend 'fastrand = "2"'
    edit benches/script_bench_rs/main.rs '/^use rand/d; s/rand::rng\(\)\.random_range/fastrand::u64/'
    edit benches/script_bench_rs/main.rs 's/serve\(\|\| f\.call\(\)/serve(|| { fastrand::seed(1); f.call() }/'
}
