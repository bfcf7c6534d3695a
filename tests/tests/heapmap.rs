//! The pictures of `analyze heapmap`, read back.

use std::fs::File;
use std::io::BufReader;

use tracemalloc_tests::Scenario;

/// The shares of a picture's coloured pixels that show full, pinned and releasable pages.
type Shares = [f64; 3];

/// One for each image of the file: the still one, and then the frames of any animation.
fn draw(scenario: &Scenario, args: &[&str]) -> Vec<Shares> {
    scenario.analyze(&["heapmap"]).args(args).succeeds();
    let file = BufReader::new(File::open(scenario.path("heapmap.png")).unwrap());
    let mut decoder = png::Decoder::new(file);
    decoder.set_transformations(png::Transformations::EXPAND);
    let mut reader = decoder.read_info().unwrap();
    let frames = reader.info().animation_control.map_or(0, |control| control.num_frames);
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let next = |_| {
        reader.next_frame(&mut pixels).unwrap();
        let mut counts = [0.0; 3];
        for pixel in pixels.chunks(3) {
            match pixel {
                [0..60, _, 140..=255] => counts[0] += 1.0,
                [220..=255, _, 0..70] => counts[1] += 1.0,
                [240..=255, 210..=255, 0..150] => counts[2] += 1.0,
                _ => {}
            }
        }
        counts.map(|count| count / counts.iter().sum::<f64>())
    };
    (0..=frames).map(next).collect()
}

#[test]
fn the_pinned_area_is_the_share_that_frag_gives() {
    let scenario = Scenario::recorded("tests/cases/survivors.c");
    let worst = &scenario.json(&["frag"])["moments"]["worst"];
    let expected = worst["pinned_bytes"].as_f64().unwrap() / worst["heap_bytes"].as_f64().unwrap();
    let [[_, pinned, _]] = draw(&scenario, &[])[..] else { panic!("not a still picture") };
    assert!((pinned - expected).abs() < 0.02, "{pinned} against {expected}");
    assert!(draw(&scenario, &["--at", "peak-live"])[0][0] > 0.98);
}

#[test]
fn an_animation_shows_the_heap_fill_and_empty() {
    let images = draw(&Scenario::recorded("tests/cases/threshold.c"), &["--frames", "6"]);
    assert_eq!((images.len(), images[0]), (7, images[6]));
    assert!(images[3][0] > 0.95 && images[6][2] > 0.95, "{images:?}");
}

#[test]
fn an_embedded_heap_gives_a_map_to_a_trace_without_addresses() {
    let scenario = Scenario::new();
    scenario.write("trace.bin", "0\n2\n3\n1\na 0 3000000\na 1 1000000\nf 0\n");
    let error = scenario.analyze(&["heapmap"]).exits_with(2).stderr;
    assert!(error.contains("no addresses") && error.contains("--with"), "{error}");
    let [full, _, releasable] = draw(&scenario, &["--with", "first-fit", "--at", "end"])[0];
    assert!((full - 0.25).abs() < 0.01 && (releasable - 0.75).abs() < 0.01, "{full} {releasable}");
}

#[test]
fn mistakes_are_explained_and_write_nothing() {
    let scenario = Scenario::recorded("tests/cases/threshold.c");
    for (args, message) in [
        (["-o", "heapmap.gif"], "--animate"),
        (["-o", "trace.bin"], "would replace a trace"),
        (["--with", "compacting"], "moves its blocks"),
        (["--at", "1h"], "the trace ends at"),
    ] {
        let error = scenario.analyze(&["heapmap"]).args(args).exits_with(2).stderr;
        assert!(error.contains(message), "{error}");
    }
    assert!(scenario.files("heapmap").is_empty());
}
