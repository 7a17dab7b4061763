//! The layout `dispersed:m`: a systematic Reed-Solomon code over GF(2⁸), polynomial 0x11d.
//!
//! The first `m` pieces are the value itself, padded with zeros. With `p = n - m`, piece `m + j`
//! is the sum over `i` of piece `i` divided by `(p + i) xor j`: a Cauchy matrix, so that any `m`
//! pieces determine the rest.

use std::sync::OnceLock;

use bytes::Bytes;
use fec_rs::ReedSolomon;

use crate::policy::MAX_NODES;

/// Long pieces are coded this much at a time, so that the work stays in the processor's cache.
const STRIPE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy)]
pub(super) struct Erasure {
    pub nodes: usize,
    pub needed: usize,
}

impl Erasure {
    pub(super) fn piece_len(self, value_len: usize) -> usize {
        value_len.div_ceil(self.needed)
    }

    pub(super) fn split(self, value: &Bytes) -> Vec<Bytes> {
        let mut pieces: Vec<Bytes> = (0..self.needed)
            .map(|index| self.data_piece(value, index))
            .collect();
        let parity = self.parity(&pieces);
        pieces.extend(parity.into_iter().map(Bytes::from));
        pieces
    }

    pub(super) fn piece(self, value: &Bytes, index: usize) -> Bytes {
        if index < self.needed {
            self.data_piece(value, index)
        } else {
            self.split(value).swap_remove(index)
        }
    }

    /// `pieces` is indexed by node, and the caller has checked each piece's length.
    pub(super) fn join(self, value_len: usize, pieces: &[Option<&Bytes>]) -> Option<Bytes> {
        let present = (0..self.nodes).filter_map(|index| Some((index, pieces[index]?)));
        let chosen: Vec<(usize, &Bytes)> = present.take(self.needed).collect();
        let &(last, _) = chosen.get(self.needed - 1)?;
        let piece_len = self.piece_len(value_len);
        let mut value = if last < self.needed {
            let mut value = Vec::with_capacity(piece_len * self.needed);
            chosen
                .iter()
                .for_each(|(_, piece)| value.extend_from_slice(piece));
            value
        } else {
            self.decode(piece_len, &chosen)?
        };
        value.truncate(value_len);
        Some(value.into())
    }

    fn data_piece(self, value: &Bytes, index: usize) -> Bytes {
        let piece_len = self.piece_len(value.len());
        let offset = |index: usize| (index * piece_len).min(value.len());
        let piece = value.slice(offset(index)..offset(index + 1));
        if piece.len() == piece_len {
            return piece;
        }
        let mut padded = Vec::with_capacity(piece_len);
        padded.extend_from_slice(&piece);
        padded.resize(piece_len, 0);
        padded.into()
    }

    fn parity(self, data: &[Bytes]) -> Vec<Vec<u8>> {
        let piece_len = data[0].len();
        let mut parity: Vec<_> = (self.needed..self.nodes)
            .map(|_| vec![0; piece_len])
            .collect();
        if parity.is_empty() {
            return parity;
        }
        for stripe in stripes(piece_len) {
            let inputs: Vec<_> = data.iter().map(|piece| &piece[stripe.clone()]).collect();
            let outputs = parity.iter_mut().map(|piece| &mut piece[stripe.clone()]);
            self.coder()
                .encode_sep(&inputs, &mut outputs.collect::<Vec<_>>())
                .expect("the stripes are as many and as long as the coder expects");
        }
        parity
    }

    /// The data pieces, concatenated, rebuilt from any `needed` pieces.
    fn decode(self, piece_len: usize, chosen: &[(usize, &Bytes)]) -> Option<Vec<u8>> {
        let mut value = vec![0; piece_len * self.needed];
        for stripe in stripes(piece_len) {
            let mut shards = vec![None; self.nodes];
            for (index, piece) in chosen {
                shards[*index] = Some(piece[stripe.clone()].to_vec());
            }
            self.coder().reconstruct_data(&mut shards).ok()?;
            for (piece, shard) in value.chunks_mut(piece_len).zip(&shards) {
                piece[stripe.clone()].copy_from_slice(shard.as_ref()?);
            }
        }
        Some(value)
    }

    /// Coders are cached, because making one inverts a matrix, which costs far more than coding a
    /// short value.
    fn coder(self) -> &'static ReedSolomon {
        type Row = [OnceLock<Box<ReedSolomon>>; MAX_NODES];
        static CODERS: [OnceLock<Box<Row>>; MAX_NODES] = [const { OnceLock::new() }; MAX_NODES];
        let row = CODERS[self.nodes - 1].get_or_init(|| Box::new([const { OnceLock::new() }; _]));
        row[self.needed - 1].get_or_init(|| {
            let coder = ReedSolomon::new(self.needed, self.nodes - self.needed);
            Box::new(coder.expect("there are data pieces and parity pieces, and at most 64"))
        })
    }
}

fn stripes(piece_len: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let starts = (0..piece_len).step_by(STRIPE_BYTES);
    starts.map(move |start| start..piece_len.min(start + STRIPE_BYTES))
}
