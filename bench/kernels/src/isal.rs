//! As much of Intel's ISA-L as a Reed–Solomon code needs.

use std::ffi::c_int;

use crate::stripe::{Job, Shape};

/// The room for one coefficient in the tables that the kernels take.
const TABLE_BYTES: usize = 32;

pub type Kernel = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const Cell, *const Cell);
type Cell = *mut u8;

pub const SSE: Kernel = ec_encode_data_sse;
pub const AVX2: Kernel = ec_encode_data_avx2;
pub const AVX512: Kernel = ec_encode_data_avx512;

macro_rules! kernels {
    ($($name:ident),+) => {
        unsafe extern "C" {
            $(fn $name(
                bytes: c_int,
                inputs: c_int,
                outputs: c_int,
                tables: *const u8,
                sources: *const Cell,
                targets: *const Cell,
            );)+
        }
    };
}

kernels!(ec_encode_data_sse, ec_encode_data_avx2, ec_encode_data_avx512);

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, height: c_int, width: c_int);
    fn gf_invert_matrix(matrix: *mut u8, inverse: *mut u8, size: c_int) -> c_int;
    fn gf_vect_mul_init(coefficient: u8, table: *mut u8);
}

/// A job on ISA-L's Cauchy code, with its tables made beforehand.
pub struct Coder {
    shape: Shape,
    job: Job,
    kernel: Kernel,
    tables: Vec<u8>,
    cells: Vec<Cell>,
}

impl Coder {
    /// `kernel` must be one that this CPU can run.
    pub fn new(shape: Shape, job: Job, kernel: Kernel) -> Coder {
        let (k, (sources, targets)) = (shape.data, shape.sources_and_targets(job));
        let mut generator = vec![0; shape.cells() * k];
        // SAFETY: the matrix has this height and width.
        unsafe { gf_gen_cauchy1_matrix(generator.as_mut_ptr(), shape.cells() as _, k as _) };
        let lines = match job {
            Job::Encode => generator,
            Job::Decode => inverse(&mut generator[sources.start * k..], k),
        };
        let table = |&coefficient: &u8| {
            let mut table = [0; TABLE_BYTES];
            // SAFETY: the table has the size that ISA-L fills.
            unsafe { gf_vect_mul_init(coefficient, table.as_mut_ptr()) };
            table
        };
        let tables = lines[targets.start * k..targets.end * k].iter().flat_map(table).collect();
        Coder { shape, job, kernel, tables, cells: Vec::new() }
    }

    pub fn run(&mut self, stripe: &mut [u8]) {
        self.cells.clear();
        self.cells.extend(stripe.chunks_exact_mut(self.shape.cell_bytes).map(<[u8]>::as_mut_ptr));
        let (sources, targets) = self.shape.sources_and_targets(self.job);
        let (sources, targets) = (&self.cells[sources], &self.cells[targets]);
        // SAFETY: the cells are distinct and of this size, and there is a table for each pair.
        unsafe {
            (self.kernel)(
                self.shape.cell_bytes as _,
                sources.len() as _,
                targets.len() as _,
                self.tables.as_ptr(),
                sources.as_ptr(),
                targets.as_ptr(),
            );
        }
    }
}

fn inverse(matrix: &mut [u8], size: usize) -> Vec<u8> {
    assert_eq!(matrix.len(), size * size);
    let mut inverse = vec![0; size * size];
    // SAFETY: both matrices are square and of this size.
    let status = unsafe { gf_invert_matrix(matrix.as_mut_ptr(), inverse.as_mut_ptr(), size as _) };
    assert_eq!(status, 0, "any k lines of a Cauchy generator are independent");
    inverse
}
