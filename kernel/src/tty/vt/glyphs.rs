//! The screen's font, which is code page 437.

const UPPER_HALF: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
                          └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u{a0}";
const MISSING: u8 = 0xfe;
/// What the characters from `j` on stand for while lines are being drawn.
const LINES: &str = "┘┐┌└┼────_├┤┴┬│≤≥π#£·";

pub fn of(character: char) -> u8 {
    match character {
        ' '..='~' => character as u8,
        '‘' | '’' => b'\'',
        '“' | '”' => b'"',
        _ => UPPER_HALF
            .chars()
            .position(|known| known == character)
            .map_or(MISSING, |index| 0x80 + index as u8),
    }
}

pub fn as_line(character: char) -> char {
    match character {
        'a' => '▒',
        '0' => '█',
        'j'..='~' => LINES.chars().nth(character as usize - 'j' as usize).unwrap_or(character),
        _ => character,
    }
}
