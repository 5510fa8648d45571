//! What FXC refuses in a shader that naga accepts. DirectX 12 falls back to that compiler, which runs only on Windows.
//!
//! Like FXC, this follows every call from the entry, and knows of each value whether it _varies_ between the lanes of
//! a workgroup. naga's own analysis does not hold barriers to that.

use std::collections::{BTreeSet, HashSet};

use naga::{
    AddressSpace, Binding, Block, BuiltIn, Expression, Function, Handle, Module, Statement, StorageAccess,
    TypeInner,
    valid::{FunctionInfo, ModuleInfo},
};

const MOST_WORKGROUP_BYTES: u32 = 32 << 10;
const MOST_REGISTERS: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    /// X3500, or X3511 in a loop: a vector's component or a matrix's column is written by a variable index.
    IndexedWrite,
    /// X3663 and X4026: some lanes may miss a barrier.
    VaryingBarrier,
    /// X3694 and X3695: all lanes write to one place, and not the same value.
    Race,
    /// X4505
    TooManyRegisters,
    /// X4586
    TooMuchWorkgroupMemory,
}

/// Each with the name of its function.
pub fn refusals(module: &Module, info: &ModuleInfo) -> Vec<(Refusal, String)> {
    let [entry] = &module.entry_points[..] else { panic!("a kernel has one entry") };
    let mut found = BTreeSet::new();
    let arguments = entry.function.arguments.iter();
    let arguments =
        arguments.map(|argument| argument.binding != Some(Binding::BuiltIn(BuiltIn::WorkGroupId)));
    let uses = info.get_entry_point(0);
    let mut call = Call::new(module, info, &entry.function, uses, arguments.collect(), &mut found);
    call.run(false);

    let shared = module.global_variables.iter();
    let shared = shared
        .filter(|&(handle, global)| global.space == AddressSpace::WorkGroup && !uses[handle].is_empty());
    let bytes: u32 = shared.map(|(_, global)| module.types[global.ty].inner.size(module.to_ctx())).sum();
    if bytes > MOST_WORKGROUP_BYTES {
        call.refuse(Refusal::TooMuchWorkgroupMemory);
    }
    found.into_iter().collect()
}

/// One call of a function. `is_apart` says of a statement that only some of the lanes may reach it.
struct Call<'a> {
    module: &'a Module,
    module_info: &'a ModuleInfo,
    function: &'a Function,
    info: &'a FunctionInfo,
    /// Whether each argument varies.
    arguments: Vec<bool>,
    found: &'a mut BTreeSet<(Refusal, String)>,
    /// The results of calls that vary.
    varying_results: HashSet<Handle<Expression>>,
    varying_locals: HashSet<Handle<naga::LocalVariable>>,
    returns_varying: bool,
    /// Whether some lanes may have left the function, or the innermost loop, before the others.
    some_returned: bool,
    some_left_loop: bool,
}

impl<'a> Call<'a> {
    fn new(
        module: &'a Module,
        module_info: &'a ModuleInfo,
        function: &'a Function,
        info: &'a FunctionInfo,
        arguments: Vec<bool>,
        found: &'a mut BTreeSet<(Refusal, String)>,
    ) -> Self {
        Self {
            module,
            module_info,
            function,
            info,
            arguments,
            found,
            varying_results: HashSet::new(),
            varying_locals: HashSet::new(),
            returns_varying: false,
            some_returned: false,
            some_left_loop: false,
        }
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.found.insert((refusal, self.function.name.clone().expect("WGSL names its functions")));
    }

    /// Gives whether the result varies.
    fn run(&mut self, is_apart: bool) -> bool {
        let locals = self.function.local_variables.iter();
        if locals.map(|(_, local)| registers(self.module, local.ty)).sum::<u32>() > MOST_REGISTERS {
            self.refuse(Refusal::TooManyRegisters);
        }
        self.block(&self.function.body, is_apart);
        self.returns_varying
    }

    fn block(&mut self, block: &Block, is_apart: bool) {
        for statement in block {
            self.statement(statement, is_apart || self.some_returned || self.some_left_loop);
        }
    }

    fn statement(&mut self, statement: &Statement, is_apart: bool) {
        match *statement {
            Statement::Emit(_) | Statement::Atomic { .. } => {}
            Statement::Block(ref block) => self.block(block, is_apart),
            Statement::If { condition, ref accept, ref reject } => {
                let is_apart = is_apart || self.varies(condition);
                self.block(accept, is_apart);
                self.block(reject, is_apart);
            }
            Statement::Switch { selector, ref cases } => {
                let is_apart = is_apart || self.varies(selector);
                cases.iter().for_each(|case| self.block(&case.body, is_apart));
            }
            Statement::Loop { ref body, ref continuing, break_if } => {
                self.repeat(body, continuing, break_if, is_apart);
            }
            Statement::Break | Statement::Continue => self.some_left_loop |= is_apart,
            Statement::Return { value } => {
                self.some_returned |= is_apart;
                self.returns_varying |= is_apart || value.is_some_and(|value| self.varies(value));
            }
            Statement::ControlBarrier(_) if is_apart => self.refuse(Refusal::VaryingBarrier),
            Statement::ControlBarrier(_) => {}
            Statement::Store { pointer, value } => self.store(pointer, value, is_apart),
            Statement::Call { function, ref arguments, result } => {
                let Self { module, module_info, .. } = *self;
                let arguments = arguments.iter().map(|&argument| self.varies(argument)).collect();
                let callee = &module.functions[function];
                if Call::new(module, module_info, callee, &module_info[function], arguments, self.found)
                    .run(is_apart)
                {
                    self.varying_results.extend(result);
                }
            }
            _ => unimplemented!("there is no rule yet for {statement:?}"),
        }
    }

    /// What one turn makes vary, the next one reads. So it goes round until nothing more does.
    fn repeat(
        &mut self,
        body: &Block,
        continuing: &Block,
        break_if: Option<Handle<Expression>>,
        is_apart: bool,
    ) {
        let outer = self.some_left_loop;
        let state = |call: &Self| {
            (call.varying_results.len(), call.varying_locals.len(), call.some_returned, call.some_left_loop)
        };
        loop {
            let before = state(self);
            self.block(body, is_apart);
            self.block(continuing, is_apart);
            self.some_left_loop |= break_if.is_some_and(|condition| self.varies(condition));
            if state(self) == before {
                break;
            }
        }
        self.some_left_loop = outer;
    }

    fn store(&mut self, pointer: Handle<Expression>, value: Handle<Expression>, is_apart: bool) {
        if self.path(pointer).any(|step| self.indexes_registers(step)) {
            self.refuse(Refusal::IndexedWrite);
        }
        let differs_by_lane = is_apart || self.varies(pointer);
        match *self.variable(pointer) {
            Expression::LocalVariable(local) if differs_by_lane || self.varies(value) => {
                self.varying_locals.insert(local);
            }
            Expression::GlobalVariable(_) if !differs_by_lane && self.varies(value) => {
                self.refuse(Refusal::Race)
            }
            _ => {}
        }
    }

    /// From a pointer up to the variable that it points into.
    fn path(&self, pointer: Handle<Expression>) -> impl Iterator<Item = &'a Expression> + use<'a> {
        let expressions = &self.function.expressions;
        std::iter::successors(Some(&expressions[pointer]), move |step| match **step {
            Expression::Access { base, .. } | Expression::AccessIndex { base, .. } => {
                Some(&expressions[base])
            }
            _ => None,
        })
    }

    fn variable(&self, pointer: Handle<Expression>) -> &'a Expression {
        match self.path(pointer).last() {
            Some(variable @ (Expression::LocalVariable(_) | Expression::GlobalVariable(_))) => variable,
            other => unimplemented!("there is no rule yet for a pointer into {other:?}"),
        }
    }

    /// A storage buffer is written by the byte, so any index will do there.
    fn indexes_registers(&self, step: &Expression) -> bool {
        let Expression::Access { base, .. } = *step else { return false };
        let pointer = self.info[base].ty.inner_with(&self.module.types);
        let is_array = matches!(
            *pointer,
            TypeInner::Pointer { base, .. } if matches!(self.module.types[base].inner, TypeInner::Array { .. })
        );
        !is_array && !matches!(pointer.pointer_space(), Some(AddressSpace::Storage { .. }))
    }

    /// Of a pointer, whether its address does.
    fn varies(&self, handle: Handle<Expression>) -> bool {
        let any = |operands: &[Handle<Expression>]| operands.iter().any(|&operand| self.varies(operand));
        match self.function.expressions[handle] {
            Expression::Literal(_)
            | Expression::Constant(_)
            | Expression::ZeroValue(_)
            | Expression::GlobalVariable(_)
            | Expression::LocalVariable(_)
            | Expression::ArrayLength(_) => false,
            Expression::AtomicResult { .. } => true,
            Expression::FunctionArgument(index) => self.arguments[index as usize],
            Expression::CallResult(_) => self.varying_results.contains(&handle),
            Expression::Load { pointer } => {
                self.varies(pointer) || self.holds_varying(self.variable(pointer))
            }
            Expression::AccessIndex { base: operand, .. }
            | Expression::Splat { value: operand, .. }
            | Expression::Swizzle { vector: operand, .. }
            | Expression::Unary { expr: operand, .. }
            | Expression::Relational { argument: operand, .. }
            | Expression::As { expr: operand, .. }
            | Expression::Bitcast { expr: operand, .. } => self.varies(operand),
            Expression::Access { base, index } => any(&[base, index]),
            Expression::Binary { left, right, .. } => any(&[left, right]),
            Expression::Select { condition, accept, reject } => any(&[condition, accept, reject]),
            Expression::Compose { ref components, .. } => any(components),
            Expression::Math { arg, arg1, arg2, arg3, .. } => {
                self.varies(arg) || [arg1, arg2, arg3].iter().any(|operand| any(operand.as_slice()))
            }
            ref other => unimplemented!("there is no rule yet for {other:?}"),
        }
    }

    /// Memory that lanes can write may change between one lane's read and another's.
    fn holds_varying(&self, variable: &Expression) -> bool {
        match *variable {
            Expression::LocalVariable(local) => self.varying_locals.contains(&local),
            Expression::GlobalVariable(global) => {
                self.module.global_variables[global].space.access().contains(StorageAccess::STORE)
            }
            _ => unreachable!("it is a variable"),
        }
    }
}

/// A register holds a vector, or one element of an array of scalars.
fn registers(module: &Module, ty: Handle<naga::Type>) -> u32 {
    match module.types[ty].inner {
        TypeInner::Array { base, size: naga::ArraySize::Constant(length), .. } => {
            length.get() * registers(module, base)
        }
        TypeInner::Struct { ref members, .. } => {
            members.iter().map(|member| registers(module, member.ty)).sum()
        }
        TypeInner::Matrix { columns, .. } => columns as u32,
        _ => 1,
    }
}
