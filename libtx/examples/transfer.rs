//! Moves money between accounts that are plain files, with no locks: `transfer FROM TO AMOUNT`.
//!
//! It credits before it looks at the payer. An overdraft is an error and a garbled account is a
//! panic, and both take the credit back.

use std::error::Error;
use std::fs;

fn add(account: &str, amount: i64) -> Result<(), Box<dyn Error>> {
    let balance: i64 = fs::read_to_string(account)?.trim().parse().expect("an account holds a number");
    let balance = balance.checked_add(amount).filter(|&balance| balance >= 0).ok_or("insufficient funds")?;
    Ok(fs::write(account, format!("{balance}\n"))?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [from, to, amount] = &arguments[..] else { return Err("usage: transfer FROM TO AMOUNT".into()) };
    let amount = i64::from(amount.parse::<u32>()?);
    libtx::transact(|| {
        add(to, amount)?;
        add(from, -amount)
    })?;
    Ok(())
}
