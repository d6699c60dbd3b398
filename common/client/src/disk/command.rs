//! The output of a command, which counts only if the command succeeds.

use std::{
    ffi::OsString,
    io::{self, PipeReader, Read},
    process::{Child, Command},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use crate::error::Error;

/// Dropping it ends the command.
pub(super) struct Running {
    program: OsString,
    output: Output,
}

/// At its end, it waits for the command to exit.
#[derive(Clone)]
pub(super) struct Output(Arc<(PipeReader, Mutex<Child>)>);

impl Running {
    /// It gets our standard input and standard error, so it can ask for a password.
    pub(super) fn start(words: &[OsString]) -> Result<Self, Error> {
        let (program, arguments) = words.split_first().ok_or(Error::OutOfRange("no command"))?;
        let start = || {
            let (pipe, end) = io::pipe()?;
            Ok((pipe, Command::new(program).args(arguments).stdout(end).spawn()?.into()))
        };
        let output = start().map_err(|cause| Error::NotStarted(program.into(), cause))?;
        Ok(Self { program: program.clone(), output: Output(output.into()) })
    }

    pub(super) fn output(&self) -> Output {
        self.output.clone()
    }

    /// For when its output has been read to the end.
    pub(super) fn check_succeeded(&self) -> Result<(), Error> {
        match self.output.child().wait().map_err(Error::at(self.program.as_ref()))? {
            status if status.success() => Ok(()),
            status => Err(Error::CommandFailed(self.program.clone().into(), status)),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // If it is locked, the reader is waiting for it already.
        if let Ok(mut child) = self.output.0.1.try_lock() {
            _ = child.kill().and_then(|()| child.wait());
        }
    }
}

impl Output {
    fn child(&self) -> MutexGuard<'_, Child> {
        self.0.1.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Read for Output {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match (&self.0.0).read(buffer)? {
            0 if !buffer.is_empty() => self.child().wait().map(|_| 0),
            read => Ok(read),
        }
    }
}
