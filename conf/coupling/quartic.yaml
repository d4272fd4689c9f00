name: quartic
