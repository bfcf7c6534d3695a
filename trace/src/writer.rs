//! Writes a trace from events that are already in order, for converters and tests.

use std::io::{self, Write};

use crate::block::{self, Header, Instant, KIND_NOTE, MAX_PAYLOAD};
use crate::note::NoteWriter;
use crate::{Event, FIRST_FRAME, FRAME_LANE, Op, Packer, Record};

const BLOCK_RECORDS: usize = 1 << 14;
const EVENT_LANE: u32 = 1;

#[derive(Default)]
struct Lane {
    pending: Vec<Record>,
    written: u64,
}

/// A trace whose ticks are nanoseconds. It needs a `process` note first, and [`Writer::finish`].
pub struct Writer<W> {
    output: W,
    packer_memory: Vec<u64>,
    note_buffer: Vec<u8>,
    lanes: [Lane; 2],
    last_time: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        output.write_all(&block::file_header())?;
        Ok(Writer::appending(output))
    }

    /// For adding notes to a trace that `output` is at the end of.
    pub fn appending(output: W) -> Self {
        let packer_memory = vec![0; Packer::words_needed(BLOCK_RECORDS + 2)];
        Writer {
            output,
            packer_memory,
            note_buffer: vec![0; MAX_PAYLOAD],
            lanes: Default::default(),
            last_time: 0,
        }
    }

    /// Fields past 16 MiB are left out.
    pub fn note(&mut self, topic: &str, fill: impl FnOnce(&mut NoteWriter)) -> io::Result<()> {
        let mut buffer = std::mem::take(&mut self.note_buffer);
        let mut note = NoteWriter::new(&mut buffer, topic);
        fill(&mut note);
        let written =
            self.copy_block(Header { kind: KIND_NOTE, ..Header::default() }, note.finish());
        self.note_buffer = buffer;
        written
    }

    /// Copies a note, or a block of frames, from another trace.
    pub fn copy_block(&mut self, header: Header, payload: &[u8]) -> io::Result<()> {
        let header = Header { horizon: 0, written: Instant::default(), ..header };
        self.output.write_all(&header.seal(payload))?;
        self.output.write_all(payload)
    }

    /// Defines the next stack frame and returns its id.
    pub fn frame(&mut self, caller: u32, module: u16, address: u64) -> io::Result<u32> {
        let lane = &mut self.lanes[FRAME_LANE as usize];
        let id = FIRST_FRAME + lane.written as u32 + lane.pending.len() as u32;
        lane.pending
            .push(Record { pool: module, ..Record::new(Op::Frame, caller.into(), address) });
        if lane.pending.len() >= BLOCK_RECORDS {
            self.flush(FRAME_LANE)?;
        }
        Ok(id)
    }

    pub fn event(&mut self, event: &Event) -> io::Result<()> {
        self.last_time = self.last_time.max(event.time);
        let time = self.last_time;
        let pending = &mut self.lanes[EVENT_LANE as usize].pending;
        for (op, value) in
            [(Op::Duration, event.duration.into()), (Op::ReallocFrom, event.old_address)]
        {
            if value != 0 {
                pending.push(Record { time, thread: event.thread, ..Record::new(op, value, 0) });
            }
        }
        pending.push(Record { time, ..event.to_record() });
        if pending.len() >= BLOCK_RECORDS {
            self.flush(FRAME_LANE)?;
            self.flush(EVENT_LANE)?;
        }
        Ok(())
    }

    fn flush(&mut self, lane_id: u32) -> io::Result<()> {
        let lane = &mut self.lanes[lane_id as usize];
        if lane.pending.is_empty() {
            return Ok(());
        }
        let mut packer = Packer::new(&mut self.packer_memory, BLOCK_RECORDS + 2)
            .ok_or_else(|| io::Error::other("zstd refused its workspace"))?;
        let (header, payload) = packer.pack(&lane.pending);
        let header = Header {
            lane: lane_id,
            sequence: lane.written,
            horizon: if lane_id == EVENT_LANE { self.last_time } else { 0 },
            written: Instant { ticks: self.last_time, nanos: self.last_time },
            ..header
        };
        self.output.write_all(&header.seal(payload))?;
        self.output.write_all(payload)?;
        lane.written += lane.pending.len() as u64;
        lane.pending.clear();
        Ok(())
    }

    /// Ends the trace as that of a program which exited.
    pub fn finish(self) -> io::Result<W> {
        self.end(|note| _ = note.text("reason", "exit"))
    }

    /// Ends the trace as one that lacks the rest of its run.
    pub fn stop(self, cause: &str) -> io::Result<W> {
        self.end(|note| _ = note.text("reason", "stopped").text("cause", cause))
    }

    fn end(mut self, fill: impl FnOnce(&mut NoteWriter)) -> io::Result<W> {
        self.flush(FRAME_LANE)?;
        self.flush(EVENT_LANE)?;
        self.note("end", fill)?;
        self.output.flush()?;
        Ok(self.output)
    }
}
