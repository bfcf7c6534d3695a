// The JSON that `answer::report::Page` becomes, as far as the page reads it.

declare namespace Data {
    type Maybe = number | null;

    interface Report {
        title: string;
        frag: Frag;
        memory: Memory | null;
        measured_when: string;
        findings: Finding[];
        advice: Advice | null;
        warnings: string[];
        focus: { moment: string; in_words: string; waste: Waste } | null;
        timeline: Point[];
        moments: Landmark[];
        markers: Landmark[];
        marker_count: number;
        map: HeapMap | null;
        sites: Sites | null;
        sizes: Sizes;
        lifetimes: Lifetimes;
        replays: Replays | null;
        baseline: Baseline | null;
    }

    interface Memory {
        rss_bytes: number;
        parts: Record<string, number>;
        huge_page_bytes: number;
        swapped_bytes: number;
    }

    interface Finding {
        kind: string;
        text: string;
        site: { function: string | null } | null;
    }

    interface Frag {
        complete: boolean;
        program: {
            format: string | null;
            allocator: string | null;
            allocator_detail: string | null;
            glibc_version: string | null;
            heap_sampled: boolean;
        };
        duration_ns: Maybe;
        events: number;
        allocations: number;
        failed_allocations: number;
        unmatched_frees: number;
        missing_frees: number;
        paused: boolean;
        peak_live_bytes: number;
        peak_heap_bytes: Maybe;
        peak_rss_bytes: Maybe;
        fragmentation: Fragmentation;
        diagnosis: Finding;
    }

    interface Fragmentation {
        peak_to_peak: Maybe;
    }

    interface Waste {
        heap_bytes: number;
        live_bytes: number;
        rounding_bytes: number;
        pinned_bytes: number;
        releasable_bytes: number;
    }

    interface Point {
        allocated_total: number;
        live_allocated: Maybe;
        live_requested: number;
        heap: Maybe;
        time_ns: Maybe;
        rss: Maybe;
        calls: number;
    }

    interface Landmark {
        name: string;
        point: Point;
    }

    interface HeapMap {
        pages_per_cell: number;
        cells: number;
        bands: Band[];
        pools_left_out: number;
        frames: Frame[];
        sites: { id: number; label: string }[];
    }

    interface Band {
        name: string;
        kind: "arena" | "mapped" | "opaque";
        cells: { start: number; end: number };
        segments: { first_page: number; pages: number; first_cell: number }[];
    }

    interface Frame {
        moments: string[];
        point: Point;
        waste: Waste | null;
        bands: [size: number, live: number][] | null;
    }

    /** Pinned, live at peak, leaked, allocations. */
    type Weights = number[];
    /** Indices into `Sites.names`. */
    type Line = [name: number, place: number];

    interface Sites {
        names: string[];
        total: Weights;
        rows: Site[];
        rows_left_out: number;
        flame: {
            nodes: [parent: number, name: number, weights: Weights][];
            nodes_left_out: number;
        };
    }

    interface Site {
        id: number;
        line: Line;
        weights: Weights;
        stacks: { weights: Weights; lines: Line[]; lines_left_out: number }[];
        stacks_left_out: number;
    }

    interface Sizes {
        percentiles: { p50: Maybe; max: Maybe };
        sizes_covering_90: number;
        counts: [size: number, count: number][];
        sizes_left_out: number;
    }

    interface Blocks {
        count: number;
        bytes: number;
    }

    interface Life extends Blocks {
        min: number;
        max: number;
    }

    interface Lifetimes {
        freed: Blocks;
        never_freed: Blocks;
        by_time_ns: Life[] | null;
        by_bytes_allocated: Life[];
        by_operations: Life[];
    }

    interface Advice {
        conclusion: string;
        answer: string;
        moment: string;
        recorded_rss_bytes: Maybe;
        cures: Cure[];
        caveats: string[];
    }

    interface Cure {
        predicted_rss_bytes: number;
        action: string;
        setting: string | null;
        costs: string[];
    }

    interface Replays {
        peak_live_bytes: number;
        final_live_bytes: number;
        recorded: Outcome;
        results: Replay[];
        baseline: Replay | null;
        warnings: string[];
        room: Room[];
    }

    interface Outcome {
        allocator: string | null;
        peak_heap_bytes: Maybe;
        peak_rss_bytes: Maybe;
        final_rss_bytes: Maybe;
        fragmentation: Fragmentation;
    }

    interface Replay extends Outcome {
        allocator: string;
        problem: string | null;
        status: string;
        allocator_nanos: Maybe;
        failed_allocations: Maybe;
        curve: ReplayPoint[];
    }

    interface ReplayPoint {
        operations: number;
        live_bytes: number;
        heap_bytes: number;
        rss_bytes: Maybe;
        nanos_per_operation: Maybe;
    }

    interface Room {
        allocator: string;
        heap_bytes: number;
        curve: [operations: number, bytes: number][];
    }

    interface Change {
        before: Maybe;
        after: Maybe;
        change: Maybe;
    }

    interface SiteChanges {
        rows: [label: string, change: Change][];
        rows_left_out: number;
    }

    interface Baseline {
        file: string;
        complete: boolean;
        in_words: string;
        runs: Record<`${"peak" | "final"}_${"live" | "heap"}_bytes`, Change> | null;
        measures: Record<keyof Waste | "rss_bytes" | "live_blocks" | "allocations", Change>;
        size_classes: (Change & { min_size: number; max_size: number })[];
        live_sites: SiteChanges | null;
        pinned_sites: SiteChanges | null;
    }
}
