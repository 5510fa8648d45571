//! Canonical Huffman codes, highest bit first. Words are given out by length, then by symbol.

/// A longer word would take more symbols than any tensor has.
pub const LONGEST: usize = 48;

/// The symbols that have a word, in the order of their words.
fn in_order(lengths: &[u8]) -> Vec<usize> {
    let mut symbols: Vec<_> = (0..lengths.len()).filter(|&symbol| lengths[symbol] > 0).collect();
    symbols.sort_by_key(|&symbol| lengths[symbol]);
    symbols
}

/// Fails if a symbol has no word, or the bytes run out.
pub fn write(symbols: &[u16], lengths: &[u8], bytes: &mut [u8]) -> Option<()> {
    let (mut words, mut next, mut previous) = (vec![0u64; lengths.len()], 0u64, 0);
    for symbol in in_order(lengths) {
        words[symbol] = next << (lengths[symbol] - previous);
        (next, previous) = (words[symbol] + 1, lengths[symbol]);
    }
    let (mut output, mut pending, mut count) = (bytes.iter_mut(), 0u64, 0);
    for &symbol in symbols {
        let length = *lengths.get(usize::from(symbol)).filter(|&&length| length > 0)?;
        (pending, count) = (pending << length | words[usize::from(symbol)], count + length);
        while count >= 8 {
            count -= 8;
            *output.next()? = (pending >> count) as u8;
        }
    }
    if count > 0 {
        *output.next()? = (pending << (8 - count)) as u8;
    }
    Some(())
}

/// Fails on bits that are no word, or if the bytes run out.
pub fn read(bytes: &[u8], lengths: &[u8], count: usize) -> Option<Vec<u16>> {
    let (order, mut with_length) = (in_order(lengths), [0usize; LONGEST + 1]);
    for &symbol in &order {
        with_length[usize::from(lengths[symbol])] += 1;
    }
    let mut position = 0;
    let mut next_symbol = || {
        // How far the bits so far lie past the first word of their length.
        let (mut beyond, mut passed) = (0, 0);
        for &words in &with_length[1..] {
            beyond = 2 * beyond + usize::from(bytes.get(position / 8)? >> (7 - position % 8) & 1);
            position += 1;
            if beyond < words {
                return Some(order[passed + beyond] as u16);
            }
            (beyond, passed) = (beyond - words, passed + words);
        }
        None
    };
    (0..count).map(|_| next_symbol()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_those_of_the_deflate_specification() {
        // Its example gives F 00, A 010, and H 1111.
        let (lengths, mut bytes) = ([3, 3, 3, 3, 3, 2, 4, 4], [0; 2]);
        write(&[5, 0, 7], &lengths, &mut bytes).unwrap();
        assert_eq!(bytes, [0b0001_0111, 0b1000_0000]);
        assert_eq!(read(&bytes, &lengths, 3), Some(vec![5, 0, 7]));
        assert_eq!(read(&bytes[..1], &lengths, 3), None);
    }
}
