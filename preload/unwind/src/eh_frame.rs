//! Finds the call frame information for an address in `.eh_frame`.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, EndianSlice, FrameDescriptionEntry, LittleEndian,
    Register, RegisterRule, UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow,
};

use crate::elf::UnwindTables;
use crate::processor::{Rule, cfi};

struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    type Rules = cfi::Rules;
    type Stack = [UnwindTableRow<usize, Self>; 4];
}

pub type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// What the tables say of one instruction.
pub struct Row<'a> {
    pub pc: u64,
    pub function: &'a FrameDescriptionEntry<Bytes<'a>>,
    #[cfg_attr(target_arch = "aarch64", expect(dead_code, reason = "it reads no expression"))]
    pub section: &'a EhFrame<Bytes<'a>>,
    rules: &'a UnwindTableRow<usize, OnStack>,
}

impl Row<'_> {
    pub fn cfa(&self) -> &CfaRule<usize> {
        self.rules.cfa()
    }

    pub fn register(&self, register: Register) -> Option<RegisterRule<usize>> {
        self.rules.register(register)
    }
}

/// `None` if the tables say nothing about the address.
pub fn rule_for(tables: &UnwindTables, return_address: usize, in_libc: bool) -> Option<Rule> {
    let bases = BaseAddresses::default()
        .set_eh_frame_hdr(tables.eh_frame_hdr.as_ptr() as u64)
        .set_eh_frame(tables.eh_frame.as_ptr() as u64);
    let header = EhFrameHdr::new(tables.eh_frame_hdr, LittleEndian).parse(&bases, 8).ok()?;
    let (index, mut section) = (header.table()?, EhFrame::new(tables.eh_frame, LittleEndian));
    section.set_vendor(cfi::VENDOR);
    let function_at = |pc| index.fde_for_address(&section, &bases, pc, EhFrame::cie_from_offset);

    let pc = return_address as u64 - 1;
    let Ok(function) = &function_at(pc) else {
        // A return address at the very start of a libc function comes from no call. `makecontext`
        // put it there, so the fiber's stack ends here.
        return (in_libc && function_at(pc + 1).is_ok()).then_some(Rule::ROOT);
    };
    let mut context = UnwindContext::<usize, OnStack>::new_in();
    let rules = function.unwind_info_for_address(&section, &bases, &mut context, pc).ok();
    let row = rules.map(|rules| Row { pc, function, section: &section, rules });
    Some(row.and_then(|row| cfi::rule_of(&row)).unwrap_or(Rule::CUT))
}
