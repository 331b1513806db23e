version=0.6.0

trim() {
    :
}

link() {
    depend_on_stage . lospre
    edit src/lib.rs 's/ module: JITModule/ module: lospre::OptimizingModule<JITModule>/'
    edit src/lib.rs 's/JITModule::new\(builder\)/lospre::OptimizingModule::new(&).unwrap()/'
    edit src/lib.rs 's/\(jit\.module\)/(jit.module.into_inner())/'
}

# time_call FILE FIRST CALL: lets the runner time CALL, in front of the assertion about FIRST.
time_call() {
    edit "tests/$1" "s/^ *assert[a-z_]*!\($2/probe::serve(|| $3); &/"
}

measure() {
    probe_module src/lib.rs
    edit src/lib.rs 's/JITBuilder::new\(/JITBuilder::with_flags(\&probe::Mode::current().settings(), /'
    # It has no benchmarks. These are the programs of its tests that loop or recurse, with arguments
    # large enough to outweigh the call through libffi, where there are any.
    time_call misc_tests.rs 'while_loop\(0\)' 'while_loop(100_000)'
    time_call misc_tests.rs 'fib\(10\)' 'fib(20)'
    time_call int_tests.rs 'power\(10, 2\)' 'power(1, i64::MAX)'
}
