//! The `bit` library: operations on 32-bit integers.

use mlua::Variadic;
use mlua::prelude::*;

pub fn library(lua: &Lua) -> LuaResult<LuaTable> {
    type Fold = fn(i32, i32) -> i32;
    let bits = |number: f64| number.round_ties_even() as i64 as i32;
    let folds: [(&str, Fold); 8] = [
        ("band", |left, right| left & right),
        ("bor", |left, right| left | right),
        ("bxor", |left, right| left ^ right),
        ("lshift", |left, by| left.wrapping_shl(by as u32)),
        ("rshift", |left, by| (left as u32).wrapping_shr(by as u32) as i32),
        ("arshift", |left, by| left.wrapping_shr(by as u32)),
        ("rol", |left, by| left.rotate_left(by as u32)),
        ("ror", |left, by| left.rotate_right(by as u32)),
    ];
    let library = lua.create_table()?;
    for (name, fold) in folds {
        let apply =
            move |_: &Lua, (first, rest): (f64, Variadic<f64>)| Ok(rest.into_iter().map(bits).fold(bits(first), fold));
        library.set(name, lua.create_function(apply)?)?;
    }
    library.set("tobit", lua.create_function(move |_, number| Ok(bits(number)))?)?;
    library.set("bnot", lua.create_function(move |_, number| Ok(!bits(number)))?)?;
    library.set("bswap", lua.create_function(move |_, number| Ok(bits(number).swap_bytes()))?)?;
    let tohex = move |_: &Lua, (number, digits): (f64, Option<i32>)| {
        let digits = digits.unwrap_or(8);
        let text = format!("{:08x}", bits(number)).split_off(8 - digits.unsigned_abs().min(8) as usize);
        Ok(if digits < 0 { text.to_uppercase() } else { text })
    };
    library.set("tohex", lua.create_function(tohex)?)?;
    Ok(library)
}
